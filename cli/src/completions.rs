//! `wirecall completions`.

use clap_complete::Shell;

use crate::{failure::Failure, signals::Signals, stdout};

const EXAMPLES: &str = "\
Examples:
  wirecall completions bash > ~/.local/share/bash-completion/completions/wirecall
  wirecall completions zsh > ~/.zfunc/_wirecall
  wirecall completions fish > ~/.config/fish/completions/wirecall.fish";

/// Print a script that makes a shell complete these commands
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The shell
    shell: Shell,
}

pub(crate) async fn run(
    args: Args,
    mut command: clap::Command,
    mut signals: Signals,
) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "wirecall", &mut script);
    signals.race(stdout::write(script)).await.ok_or_else(Failure::interrupted)?.map(drop)
}

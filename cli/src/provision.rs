//! `wirecall provision`.

use crate::{address, failure::Failure, signals::Signals};

const EXAMPLES: &str = "\
Examples:
  wirecall provision net.amqp://localhost/orders
  wirecall provision net.sqlite:/var/lib/app/queues.db#orders";

/// Create a queue and all that its workers need, leaving what exists as it is
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[arg(help = address::HELP)]
    address: String,
}

pub(crate) async fn run(args: Args, mut signals: Signals) -> Result<(), Failure> {
    let address = address::check(&args.address)?;
    let provisioned = signals.race(wirecall::provision(&args.address)).await;
    provisioned.ok_or_else(|| Failure::new("interrupted; it is safe to run this again"))??;
    tracing::info!(%address, "provisioned");
    Ok(())
}

//! Finds the Docker engine, and checks that it has an image.

use std::path::Path;
use std::process::Command;

use crate::settings::variable;

/// Lines of `VARIABLE=IMAGE`, which `scripts/test` reads too.
const PINS: &str = include_str!("../../images/public.env");

/// Where `testcontainers` looks first, without `DOCKER_HOST`.
const DEFAULT_SOCKET: &str = "/var/run/docker.sock";

/// An image that an engine on this machine has.
#[derive(Clone, Debug)]
pub(crate) struct Image {
    pub(super) socket: String,
    pub(crate) reference: String,
}

impl Image {
    /// Finds the image that the environment variable `name` selects, or returns why it cannot be
    /// used. It never pulls an image, because the test would hang silently for minutes.
    pub(crate) fn find(name: &str) -> Result<Self, String> {
        let reference = variable(name).unwrap_or_else(|| pinned(name).to_owned());
        let image = Self { socket: socket()?, reference };
        let Self { socket, reference } = &image;
        image
            .run_docker(&["version"])
            .map_err(|why| format!("the Docker engine at {socket} cannot be used: {why}"))?;
        image.run_docker(&["image", "inspect", "--", reference]).map_err(|_| {
            format!("the Docker engine does not have {reference}, which scripts/test pulls")
        })?;
        Ok(image)
    }

    /// Splits the reference into the two parts that `testcontainers` joins with a colon. A digest
    /// is split at its own colon.
    pub(super) fn name_and_tag(&self) -> (&str, &str) {
        let parts = self.reference.rsplit_once(':').filter(|(_, tag)| !tag.contains('/'));
        parts.unwrap_or((&self.reference, "latest"))
    }

    /// A `docker` command for the image's engine, whichever context the user has chosen.
    pub(super) fn docker(&self, args: &[&str]) -> Command {
        let mut command = Command::new("docker");
        command.args(["--host", &self.socket]).args(args);
        command
    }

    pub(super) fn run_docker(&self, args: &[&str]) -> Result<(), String> {
        match self.docker(args).output() {
            Ok(output) if output.status.success() => Ok(()),
            Ok(output) => Err(String::from_utf8_lossy(&output.stderr).trim().to_owned()),
            Err(error) => Err(format!("cannot run docker: {error}")),
        }
    }
}

fn socket() -> Result<String, String> {
    match variable("DOCKER_HOST") {
        Some(host) if host.starts_with("unix://") => Ok(host),
        // A remote engine would publish its ports on another machine's loopback.
        Some(_) => Err("DOCKER_HOST is not a unix:// socket".to_owned()),
        None if Path::new(DEFAULT_SOCKET).exists() => Ok(format!("unix://{DEFAULT_SOCKET}")),
        None => Err("no Docker engine was found".to_owned()),
    }
}

fn pinned(name: &str) -> &'static str {
    let image = PINS.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
    image.expect("every broker has a pinned image")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_compose_file_pins_the_images_that_the_tests_use() {
        let compose = include_str!("../../../docker-compose.yml");
        let images = compose.lines().filter_map(|line| line.trim().strip_prefix("image: "));
        let expected = ["RABBITMQ_4_0", "KAFKA", "SQS"]
            .map(|broker| format!("WIRECALL_{broker}_IMAGE"))
            .map(|name| format!("${{{name}:-{}}}", pinned(&name)));
        assert_eq!(images.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_port_in_an_images_name_is_not_its_tag() {
        for (reference, parts) in [
            ("kafka:4", ("kafka", "4")),
            ("mirror:5000/kafka", ("mirror:5000/kafka", "latest")),
            ("mirror:5000/kafka:4@sha256:ab", ("mirror:5000/kafka:4@sha256", "ab")),
        ] {
            let image = Image { socket: String::new(), reference: reference.to_owned() };
            assert_eq!(image.name_and_tag(), parts);
        }
    }
}

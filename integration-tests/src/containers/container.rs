//! Creates, starts, stops and removes one container.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, mem};

use testcontainers::core::ContainerPort;
use testcontainers::runners::AsyncRunner;
use testcontainers::{ContainerRequest, GenericImage, ImageExt};

use super::Image;
use crate::process::{Folder, Process, Watchdog};
use crate::server::Server;

/// The script that removes a container. It tries twice, because the engine may still be creating
/// the container when its test is killed.
const REMOVE: &str = r#"
    for pause in 0 3; do
        sleep "$pause"
        docker --host "$1" container inspect "$2" >/dev/null || continue
        docker --host "$1" rm --force --volumes "$2" >/dev/null && break
    done"#;

/// One container, which keeps its data and its ports from one start to the next.
///
/// It is removed, with its volumes, when this is dropped or the test process dies.
#[derive(Debug)]
pub(crate) struct Container {
    image: Image,
    name: String,
    variables: Vec<(String, String)>,
    files: Vec<(PathBuf, String)>,
    ports: Vec<(u16, u16)>,
    created: AtomicBool,
    // Fields drop in this order: the folder's own watchdog waits for this one.
    _watchdog: Watchdog,
    folder: Folder,
}

impl Container {
    /// Describes a container, and names it after `folder`.
    pub(crate) fn new(image: Image, folder: &Folder) -> Self {
        let name = folder.path().file_name().expect("a temporary folder has a name");
        let watchdog = Watchdog::spawn(REMOVE, &[OsStr::new(&image.socket), name], folder.hold());
        Self {
            image,
            name: name.display().to_string(),
            variables: Vec::new(),
            files: Vec::new(),
            ports: Vec::new(),
            created: AtomicBool::new(false),
            _watchdog: watchdog,
            folder: folder.clone(),
        }
    }

    pub(crate) fn env<'a>(mut self, pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        self.variables.extend(pairs.into_iter().map(|(name, value)| (name.into(), value.into())));
        self
    }

    /// Copies a file into `directory` at the first start. Unlike a mounted file, a copy is readable
    /// by the image's user, whoever runs the tests.
    pub(crate) fn copy(mut self, path: &Path, directory: &str) -> Self {
        self.files.push((path.to_owned(), path_in_container(path, directory)));
        self
    }

    /// Publishes the container's port `inside` as `outside` on 127.0.0.1.
    pub(crate) fn publish(mut self, inside: u16, outside: u16) -> Self {
        self.ports.push((inside, outside));
        self
    }

    /// Starts or restarts the container. Panic messages call it `label`.
    pub(crate) async fn start(&self, label: &str) -> Server {
        let follow = if self.created.swap(true, Ordering::Relaxed) {
            ["start", "--attach", &self.name]
        } else {
            let started = self.request().start().await;
            // The handle's `Drop` needs an async runtime, and the watchdog removes the container
            // anyway.
            mem::forget(started.unwrap_or_else(|error| panic!("cannot start {label}: {error}")));
            ["logs", "--follow", &self.name]
        };
        let output = Process::spawn(label, self.image.docker(&follow), &self.folder);
        Server::in_container(
            RunningContainer { image: self.image.clone(), name: self.name.clone() },
            output,
        )
    }

    /// Runs a command in the container, which must be running.
    pub(crate) fn exec(&self, program: &str, args: &[&str]) -> Process {
        let mut command = self.image.docker(&["exec", &self.name, program]);
        command.args(args);
        Process::spawn(program, command, &self.folder)
    }

    fn request(&self) -> ContainerRequest<GenericImage> {
        let (name, tag) = self.image.name_and_tag();
        let mut request = GenericImage::new(name, tag).with_container_name(&self.name);
        for (name, value) in &self.variables {
            request = request.with_env_var(name, value);
        }
        for (from, to) in &self.files {
            let contents = fs::read(from).expect("the file is written before the start");
            request = request.with_copy_to(to.as_str(), contents);
        }
        for &(inside, outside) in &self.ports {
            request = request.with_mapped_port(outside, ContainerPort::Tcp(inside));
        }
        // By default a port is published on every address.
        request.with_host_config_modifier(|config| {
            let ports = config.port_bindings.iter_mut().flat_map(|ports| ports.values_mut());
            for binding in ports.flatten().flatten() {
                binding.host_ip = Some("127.0.0.1".to_owned());
            }
        })
    }
}

/// The path, inside the container, of a file that was [copied](Container::copy) into `directory`.
pub(crate) fn path_in_container(path: &Path, directory: &str) -> String {
    format!("{directory}/{}", path.file_name().expect("the path is a file's").display())
}

/// A started container. Dropping this kills the container with SIGKILL.
#[derive(Debug)]
pub(crate) struct RunningContainer {
    image: Image,
    name: String,
}

impl RunningContainer {
    /// Sends SIGTERM, unless the container has ended.
    pub(crate) fn terminate(&self) {
        _ = self.image.run_docker(&["kill", "--signal", "TERM", &self.name]);
    }
}

impl Drop for RunningContainer {
    fn drop(&mut self) {
        // This fails if the container has ended, and otherwise returns once it has.
        _ = self.image.run_docker(&["kill", &self.name]);
    }
}

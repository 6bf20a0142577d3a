//! The files and the environment that configure a node.

use std::sync::Arc;
use std::time::Duration;

use crate::ports::Port;
use crate::process::Folder;

/// The memory use that raises the alarm, unless a test lowers it.
pub(super) const MEMORY_LIMIT: &str = "2GB";

/// Where the image takes configuration files.
pub(super) const IMAGE_CONFIG: &str = "/etc/rabbitmq";

pub(super) const SCHEDULING: [(&str, &str); 2] = [
    // Idle schedulers spin by default, on cores that the tests need.
    ("ERL_FLAGS", "+sbwt none +sbwtdcpu none +sbwtdio none +S 2:2 +SDcpu 1:1 +SDio 4"),
    // By default every node pins its schedulers to the same cores.
    ("RABBITMQ_SCHEDULER_BIND_TYPE", "u"),
];

/// Flags for every local Erlang VM, including the short-lived ones that RabbitMQ starts.
const ERLANG_FLAGS: &[&str] = &[
    // An epmd that Erlang starts is a daemon, and would stay behind.
    "-start_epmd false",
    "-kernel inet_dist_use_interface {127,0,0,1}",
];

/// What a test may choose about its node.
#[derive(Debug, Default)]
pub(super) struct Settings {
    pub(super) extra_lines: Vec<String>,
    pub(super) consumer_timeout: Option<Duration>,
}

#[derive(Debug)]
pub(super) struct Ports {
    pub(super) amqp: Port,
    pub(super) tls: Port,
    pub(super) distribution: Port,
    /// The port of Erlang's port mapper. The nodes of a cluster share it, and a node's name need be
    /// unique only among them.
    pub(super) epmd: Arc<Port>,
}

/// Where a node listens, and its paths to the CA, its certificate and its key.
pub(super) struct Listeners<'a> {
    pub(super) interface: &'a str,
    pub(super) ports: &'a Ports,
    pub(super) tls_files: [String; 3],
}

pub(super) fn write_files(folder: &Folder, listeners: &Listeners<'_>, settings: &Settings) {
    folder.write("rabbitmq.conf", rabbitmq_conf(listeners, settings));
    folder.write("advanced.config", advanced_config(settings));
    folder.write("enabled_plugins", "[rabbitmq_auth_mechanism_ssl].\n");
    // Names are never looked up in DNS, which would leave loopback and may be slow.
    folder.write("inetrc", "{lookup, [file]}.\n{host, {127,0,0,1}, [\"localhost\"]}.\n");
}

/// The environment that a local server, `epmd` and `rabbitmqctl` share.
pub(super) fn environment(name: &str, home: String, ports: &Ports) -> Vec<(&'static str, String)> {
    let mut variables = vec![
        ("ERL_AFLAGS", ERLANG_FLAGS.join(" ")),
        ("ERL_CRASH_DUMP_SECONDS", "0".into()),
        ("ERL_EPMD_ADDRESS", "127.0.0.1".into()),
        ("ERL_EPMD_PORT", ports.epmd.number().to_string()),
        ("ERL_INETRC", format!("{home}/inetrc")),
        ("RABBITMQ_ADVANCED_CONFIG_FILE", format!("{home}/advanced.config")),
        ("RABBITMQ_CONFIG_FILE", format!("{home}/rabbitmq.conf")),
        // Any port: the default is a range of eleven, which parallel tests could use up.
        ("RABBITMQ_CTL_DIST_PORT_MAX", "0".into()),
        ("RABBITMQ_CTL_DIST_PORT_MIN", "0".into()),
        ("RABBITMQ_DIST_PORT", ports.distribution.number().to_string()),
        ("RABBITMQ_ENABLED_PLUGINS_FILE", format!("{home}/enabled_plugins")),
        ("RABBITMQ_LOG_BASE", format!("{home}/log")),
        ("RABBITMQ_MNESIA_BASE", format!("{home}/data")),
        ("RABBITMQ_NODENAME", name.into()),
        // Makes the start script `exec` Erlang, so that our child is the broker itself.
        ("RUNNING_UNDER_SYSTEMD", "true".into()),
        ("HOME", home),
    ];
    variables.extend(SCHEDULING.map(|(name, value)| (name, value.into())));
    variables
}

fn rabbitmq_conf(listeners: &Listeners<'_>, settings: &Settings) -> String {
    let Listeners { interface, ports, tls_files: [ca, cert, key] } = listeners;
    let (amqp, tls) = (ports.amqp.number(), ports.tls.number());
    let extra_lines = settings.extra_lines.join("\n");
    format!(
        "\
listeners.tcp.1 = {interface}:{amqp}
listeners.ssl.1 = {interface}:{tls}
distribution.listener.interface = 127.0.0.1
loopback_users.guest = false

ssl_options.cacertfile = {ca}
ssl_options.certfile = {cert}
ssl_options.keyfile = {key}
ssl_options.verify = verify_peer
ssl_options.fail_if_no_peer_cert = true
auth_mechanisms.1 = PLAIN
auth_mechanisms.2 = EXTERNAL
ssl_cert_login_from = common_name

# Neither alarm depends on the machine. The chroot has no /proc to measure memory with.
disk_free_limit.absolute = 0
total_memory_available_override_value = 8GB
vm_memory_calculation_strategy = allocated
vm_memory_high_watermark.absolute = {MEMORY_LIMIT}

# One stream holds both the log and the errors that come before logging starts.
log.console = true
log.console.use_colors = off
log.file = false

{extra_lines}
"
    )
}

/// The settings that `rabbitmq.conf` has no key for.
fn advanced_config(settings: &Settings) -> String {
    // Without /proc, `df` prints a warning that 3.10's disk monitor cannot parse. With no tries it
    // stays off, instead of logging a long stack trace for each.
    let mut terms = vec!["{disk_monitor_failure_retries, 0}".to_owned()];
    // A starting node can expire a delayed message before it has recovered the route out of its
    // delay queue. It tries again after this long, by default three minutes. A much shorter time
    // would duplicate messages whose confirm is only slow.
    terms.push("{dead_letter_worker_publisher_confirm_timeout, 5000}".to_owned());
    if let Some(timeout) = settings.consumer_timeout {
        terms.push(format!("{{consumer_timeout, {}}}", timeout.as_millis()));
        // A channel looks for overdue deliveries only when it ticks, by default once a minute.
        terms.push("{channel_tick_interval, 250}".to_owned());
    }
    format!("[{{rabbit, [{}]}}].\n", terms.join(", "))
}

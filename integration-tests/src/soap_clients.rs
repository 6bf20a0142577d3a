//! Third-party SOAP clients, which call the invoice example through its WSDL and print the results.

use std::{env, process::Command};

use crate::{
    process::{Folder, Process},
    python,
};

/// Runs `python/invoices.py` on one of the WSDL's ports.
pub async fn zeep(address: &str, port: &str) -> String {
    let folder = Folder::new_in(&env::temp_dir());
    let script = folder.write("invoices.py", include_str!("../python/invoices.py"));
    let mut command = python::command("python", &folder);
    command.arg(script).args([&format!("{address}?wsdl"), port]);
    run(command, &folder).await
}

/// Runs `csharp/Invoices.cs` with the proxy that Mono's `svcutil` generates.
pub async fn svcutil(address: &str) -> String {
    let folder = Folder::new_in(&env::temp_dir());
    folder.write("Invoices.cs", include_str!("../csharp/Invoices.cs"));
    let references = ["-r:System.ServiceModel", "-r:System.Runtime.Serialization"];
    let compile =
        [&["mcs", "-warn:4", "-warnaserror", "Invoices.cs", "Proxy.cs"][..], &references].concat();
    let (wsdl, mut output) = (format!("{address}?singleWsdl"), String::new());
    for step in
        [&["svcutil", "-out:Proxy.cs", &wsdl][..], &compile, &["mono", "Invoices.exe", address]]
    {
        let mut command = Command::new(step[0]);
        command.args(&step[1..]).env_remove("http_proxy").env_remove("HTTP_PROXY");
        output = run(command, &folder).await;
    }
    output
}

async fn run(mut command: Command, folder: &Folder) -> String {
    command.current_dir(folder.path());
    let name = command.get_program().display().to_string();
    let mut process = Process::spawn(&name, command, folder);
    let status = process.wait().await;
    assert!(status.success(), "{name} failed ({status}):\n{}", process.output());
    process.output()
}

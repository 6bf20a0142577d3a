//! A private certificate authority for a broker's TLS listener.

use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose,
};

use crate::process::Folder;

type Authority = CertifiedIssuer<'static, KeyPair>;

/// The PEM files that a client needs for mutual TLS with one broker. They are deleted when the
/// broker is dropped.
#[derive(Debug)]
pub struct Certificates {
    ca: PathBuf,
    unrelated_ca: PathBuf,
    client: Identity,
    pub(crate) server: Identity,
}

#[derive(Debug)]
pub(crate) struct Identity {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
}

impl Certificates {
    /// Writes a new set to `folder`. The client certificate's common name is `user`.
    pub(crate) fn generate(folder: &Folder, user: &str) -> Result<Self, rcgen::Error> {
        let ca = authority("wirecall test CA")?;
        let issue = |name: &str, hosts: &[&str], purpose| -> Result<_, rcgen::Error> {
            let mut params = params(name, hosts)?;
            params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            params.extended_key_usages = vec![purpose];
            params.use_authority_key_identifier_extension = true;
            let key = KeyPair::generate()?;
            Ok(Identity {
                cert: folder.write(&format!("{name}.pem"), params.signed_by(&key, &ca)?.pem()),
                key: folder.write(&format!("{name}-key.pem"), key.serialize_pem()),
            })
        };

        let hosts = ["localhost", "127.0.0.1"];
        Ok(Self {
            ca: folder.write("ca.pem", ca.pem()),
            unrelated_ca: folder.write("unrelated-ca.pem", authority("unrelated test CA")?.pem()),
            client: issue(user, &[], ExtendedKeyUsagePurpose::ClientAuth)?,
            server: issue("localhost", &hosts, ExtendedKeyUsagePurpose::ServerAuth)?,
        })
    }

    /// The CA that signed the client's certificate, and the broker's certificate for `localhost`
    /// and `127.0.0.1`.
    pub fn ca(&self) -> &Path {
        &self.ca
    }

    /// An authority that signed nothing. A client that trusts only this must refuse the broker.
    pub fn unrelated_ca(&self) -> &Path {
        &self.unrelated_ca
    }

    /// The client's certificate.
    pub fn client_cert(&self) -> &Path {
        &self.client.cert
    }

    /// The client's private key, as unencrypted PKCS #8.
    pub fn client_key(&self) -> &Path {
        &self.client.key
    }
}

fn authority(name: &str) -> Result<Authority, rcgen::Error> {
    let mut params = params(name, &[])?;
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Authority::self_signed(params, KeyPair::generate()?)
}

fn params(common_name: &str, hosts: &[&str]) -> Result<CertificateParams, rcgen::Error> {
    let hosts: Vec<_> = hosts.iter().map(ToString::to_string).collect();
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    Ok(params)
}

//! A certificate authority for tests, and its certificates for the server `localhost` and the client
//! `clerk`.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

pub(crate) struct Certificates(TempDir);

impl Certificates {
    pub(crate) fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let write = |name: String, pem| fs::write(folder.path().join(name), pem).unwrap();
        let params = |name: &str| {
            let mut params = CertificateParams::new([name.to_owned()]).unwrap();
            params.distinguished_name.push(DnType::CommonName, name);
            params
        };
        let mut authority = params("authority");
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority =
            CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        write("ca.pem".into(), authority.pem());
        for name in ["localhost", "clerk"] {
            let key = KeyPair::generate().unwrap();
            write(format!("{name}.pem"), params(name).signed_by(&key, &authority).unwrap().pem());
            write(format!("{name}.key"), key.serialize_pem());
        }
        Self(folder)
    }

    /// The address option that trusts the authority.
    pub(crate) fn trust(&self) -> String {
        format!("ca={}/ca.pem", self.0.path().display())
    }

    /// The address options that present the certificate of `name`.
    pub(crate) fn present(&self, name: &str) -> String {
        let path = self.0.path().join(name);
        format!("cert={0}.pem&key={0}.key", path.display())
    }
}

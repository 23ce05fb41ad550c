//! Throwaway certificates, made by `openssl`.

use crate::{run, tools};
use std::path::PathBuf;
use tempfile::TempDir;

/// `server.pem` and `server.key` for 127.0.0.1 and a SPIFFE id, `ca.pem` which signed them, and
/// `other-ca.pem` which did not.
pub struct Certificates(TempDir);

impl Certificates {
    pub async fn make() -> Option<Self> {
        const CA: &str = "-addext basicConstraints=critical,CA:TRUE";
        const SERVER: &str = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1,URI:spiffe://example.test/api";
        let dir = TempDir::new().unwrap();
        // The system's own configuration would make every certificate a CA.
        std::fs::write(dir.path().join("empty.cnf"), "").unwrap();
        for (name, more) in [("ca", CA), ("other-ca", CA), ("server", SERVER)] {
            let args = format!(
                "req -config empty.cnf -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
                 -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
            );
            run(tools::find("openssl")?
                .current_dir(&dir)
                .args(args.split(' ')))
            .await
            .success();
        }
        Some(Self(dir))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}

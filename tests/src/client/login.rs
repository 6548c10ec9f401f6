//! What a client says in its handshake.

use housegate_proto::{ClientHello, Revision};

/// By default the user `default`, with no password or database, at the latest revision.
#[derive(Clone, Debug)]
pub struct Login {
    pub(super) hello: ClientHello,
    pub(super) quota_key: String,
}

impl Default for Login {
    fn default() -> Self {
        let hello = ClientHello {
            client_name: "housegate-tests".to_owned(),
            version_major: 1,
            version_minor: 0,
            revision: Revision::LATEST,
            database: String::new(),
            user: "default".to_owned(),
            password: Vec::new(),
        };
        Self { hello, quota_key: String::new() }
    }
}

impl Login {
    pub fn user(mut self, user: impl AsRef<str>) -> Self {
        self.hello.user = user.as_ref().to_owned();
        self
    }

    pub fn password(mut self, password: impl AsRef<[u8]>) -> Self {
        self.hello.password = password.as_ref().to_vec();
        self
    }

    pub fn database(mut self, database: impl AsRef<str>) -> Self {
        self.hello.database = database.as_ref().to_owned();
        self
    }

    pub fn revision(mut self, revision: u64) -> Self {
        self.hello.revision = Revision(revision);
        self
    }

    pub fn quota_key(mut self, quota_key: impl AsRef<str>) -> Self {
        self.quota_key = quota_key.as_ref().to_owned();
        self
    }

    /// The Hello packet, for tests that send it by themselves.
    pub fn hello_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.hello.encode(&mut bytes);
        bytes
    }
}

//! Where a server is, and how to log in to it.

use std::fmt;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    ProtocolVersion,
};

use crate::Error;

/// PEM files' contents, for `rediss://` URLs.
#[derive(Default)]
pub(crate) struct Certificates {
    #[cfg(feature = "tls")]
    pub(crate) roots: Option<Vec<u8>>,
    #[cfg(feature = "tls")]
    pub(crate) client: Option<redis::ClientTlsConfig>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address {
    pub(super) host: String,
    pub(super) port: u16,
}

impl Address {
    /// A node that announces no host is on the same one as the node that was asked.
    pub(super) fn announced(host: &str, port: u16, asked_host: &str) -> Self {
        let host = if host.is_empty() { asked_host } else { host }.to_owned();
        Self { host, port }
    }

    /// Stands for a Unix socket's.
    pub(super) fn local() -> Self {
        Self::announced("localhost", 0, "")
    }

    /// A cluster that prefers host names gives `?` for a node that has none.
    pub(super) fn is_known(&self) -> bool {
        self.host != "?"
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// It displays as its address alone, since the rest includes a password.
#[derive(Clone)]
pub(crate) struct Endpoint(ConnectionInfo);

impl Endpoint {
    pub(crate) fn parse(url: &str, certificates: &Certificates) -> Result<Self, Error> {
        let scheme = redis::parse_redis_url(url).map(|url| url.scheme().to_owned());
        if !cfg!(feature = "tls") && matches!(scheme.as_deref(), Some("rediss" | "valkeys")) {
            return Err(Error::config(
                "a TLS URL needs eldest-redis's `tls` feature",
            ));
        }
        if cuts_login_short(url) {
            return Err(Error::config(
                "the URL has an @ after its host; percent-encode any /, ? or # in the password",
            ));
        }
        let info = url.into_connection_info().map_err(|error| {
            let form = "redis://[user:password@]host[:port][/database]";
            Error::config(format!("the URL is not of the form {form}: {error}"))
        })?;
        let login = info.redis_settings().clone();
        let login = login
            .set_protocol(ProtocolVersion::RESP3)
            .set_skip_set_lib_name();
        // No lingering: a write that was given up must not arrive when the network heals.
        let tcp = TcpSettings::default()
            .set_nodelay(true)
            .set_linger_time(Duration::ZERO);
        let info = info.set_redis_settings(login).set_tcp_settings(tcp);
        certificates.apply(info).map(Self)
    }

    pub(crate) fn is_tls(&self) -> bool {
        matches!(self.0.addr(), ConnectionAddr::TcpTls { .. })
    }

    pub(super) fn address(&self) -> Option<Address> {
        match self.0.addr().clone() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                Some(Address { host, port })
            }
            _ => None,
        }
    }

    /// The same login at another address.
    pub(super) fn at(&self, new: &Address) -> Self {
        let mut address = self.0.addr().clone();
        match &mut address {
            ConnectionAddr::TcpTls { host, port, .. } => {
                (*host, *port) = (new.host.clone(), new.port)
            }
            plain => *plain = ConnectionAddr::Tcp(new.host.clone(), new.port),
        }
        Self(self.0.clone().set_addr(address))
    }

    pub(super) fn is_at(&self, other: &Self) -> bool {
        self.0.addr() == other.0.addr()
    }

    /// Neither this nor the connection has a time limit: the caller sets them.
    pub(super) async fn connect(
        &self,
        config: AsyncConnectionConfig,
    ) -> Result<MultiplexedConnection, Error> {
        let config = config
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let client = Client::open(self.0.clone()).map_err(Error::from_redis)?;
        let connection = client.get_multiplexed_async_connection_with_config(&config);
        connection.await.map_err(Error::from_redis)
    }
}

/// The URL's host would then be a piece of its login, which errors would show. A socket's URL has no
/// host, and may have an `@` in its path or query.
fn cuts_login_short(url: &str) -> bool {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let after_host = rest.split_once(['/', '?', '#']);
    !scheme.ends_with("unix") && after_host.is_some_and(|(_, after)| after.contains('@'))
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.addr().fmt(f)
    }
}

#[cfg(feature = "tls")]
impl Certificates {
    pub(crate) fn are_given(&self) -> bool {
        self.roots.is_some() || self.client.is_some()
    }

    fn apply(&self, info: ConnectionInfo) -> Result<ConnectionInfo, Error> {
        use rustls::pki_types::{CertificateDer, pem::PemObject};

        if !matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
            return Ok(info);
        }
        // rustls panics if it was built with two providers and the program has chosen neither.
        // This fails, harmlessly, if the program has.
        #[allow(
            deprecated,
            reason = "ring has no post-quantum exchange, but it builds quickly"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();

        let chain = self.client.as_ref().map(|client| &client.client_cert);
        for (setting, pem) in [
            ("root_certificates", self.roots.as_ref()),
            ("client_certificate", chain),
        ] {
            if pem.is_some_and(|pem| CertificateDer::from_pem_slice(pem).is_err()) {
                return Err(Error::config(format!("{setting} holds no PEM certificate")));
            }
        }
        let certificates = redis::TlsCertificates {
            client_tls: self.client.clone(),
            root_cert: self.roots.clone(),
        };
        match Client::build_with_tls(info, certificates) {
            Ok(client) => Ok(client.get_connection_info().clone()),
            Err(error) => Err(Error::config(format!(
                "the certificates are unusable: {error}"
            ))),
        }
    }
}

#[cfg(not(feature = "tls"))]
impl Certificates {
    pub(crate) fn are_given(&self) -> bool {
        false
    }

    fn apply(&self, info: ConnectionInfo) -> Result<ConnectionInfo, Error> {
        Ok(info)
    }
}

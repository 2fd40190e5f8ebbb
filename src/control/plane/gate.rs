//! Who a sidecar is, by its token.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tonic::{Request, Status};

use crate::{
    control::tokens::ServiceTokens, document::Problem, model::ServiceName,
    registry::kubernetes::ServiceAccounts, secrets::Secrets, tls::Authority,
};

const REREAD: Duration = Duration::from_secs(1);

/// What a token proves.
pub enum Bearer {
    /// That it belongs to the fleet, or nothing where no token is asked for.
    Member,
    Service(ServiceName),
}

/// A CA's directory, read again as it changes.
pub struct CaDirectory {
    path: PathBuf,
    current: Mutex<(Arc<(Authority, ServiceTokens)>, Instant)>,
}

impl CaDirectory {
    pub fn open(path: PathBuf) -> Result<Self, Problem> {
        let both = (Authority::open(&path)?, ServiceTokens::read(&path)?);
        Ok(Self { path, current: Mutex::new((both.into(), Instant::now())) })
    }

    pub fn current(&self) -> Arc<(Authority, ServiceTokens)> {
        let (both, read_at) = &mut *self.current.lock();
        if read_at.elapsed() >= REREAD {
            *read_at = Instant::now();
            match Self::open(self.path.clone()) {
                Ok(new) => *both = new.current.into_inner().0,
                Err(error) => {
                    tracing::error!(%error, "cannot read --ca-dir; what it last held stays")
                }
            }
        }
        Arc::clone(both)
    }
}

pub struct Gate {
    /// Those that the whole fleet shares.
    pub tokens: Option<Secrets>,
    pub ca: Option<CaDirectory>,
    pub accounts: Option<ServiceAccounts>,
    /// Whether the last two are still optional.
    pub is_permissive: bool,
    pub domain: String,
    pub certificate_lifetime: Duration,
}

impl Gate {
    pub fn is_guarded(&self) -> bool {
        let knows_services = self.ca.is_some() || self.accounts.is_some();
        self.tokens.is_some() || (knows_services && !self.is_permissive)
    }

    pub fn token_of<T>(request: &Request<T>) -> Vec<u8> {
        let value = request.metadata().get("authorization");
        value.and_then(|value| value.as_bytes().strip_prefix(b"Bearer ")).unwrap_or_default().into()
    }

    pub async fn identify(&self, token: &[u8]) -> Result<Bearer, Status> {
        if let Some(name) = self.ca.as_ref().and_then(|ca| ca.current().1.owner(token).cloned()) {
            return Ok(Bearer::Service(name));
        } else if self.tokens.as_ref().is_some_and(|tokens| tokens.accepts(token)) {
            return Ok(Bearer::Member);
        } else if let Some(accounts) = &self.accounts
            && let Some(name) =
                accounts.service_of(token).await.map_err(|error| Status::unavailable(error.0))?
        {
            return Ok(Bearer::Service(name));
        } else if !self.is_guarded() && (token.is_empty() || !self.is_permissive) {
            // A wrong token shows now, and not only once tokens are demanded.
            return Ok(Bearer::Member);
        }
        metrics::counter!("outrigger_control_refused_total").increment(1);
        Err(Status::unauthenticated("the token is missing or wrong; see --control-token"))
    }
}

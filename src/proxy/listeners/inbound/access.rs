//! Whether the `allow` rules let a peer make one call, now and for as long as it runs.

use std::{pin::Pin, rc::Rc};

use http::{Method, uri::PathAndQuery};

use super::peer::Peer;
use crate::{
    catalog::{Snapshot, Target},
    log_limit,
    model::Category,
    proxy::call::{CallError, Grant},
    resilience::Unreached,
    route,
};

pub struct Access {
    peer: Rc<Peer>,
    /// `None` for a tunnel.
    request: Option<(Method, PathAndQuery)>,
}

enum Verdict {
    Allowed,
    /// The rules refuse it, but only report that.
    Reported,
    Refused,
    NoRules,
}

impl Grant for Access {
    fn revoked(self: Rc<Self>) -> Pin<Box<dyn Future<Output = ()>>> {
        Box::pin(async move { self.until_refused().await })
    }
}

impl Access {
    pub fn new(peer: &Rc<Peer>, request: Option<(Method, PathAndQuery)>) -> Rc<Self> {
        Rc::new(Self { peer: Rc::clone(peer), request })
    }

    /// Whether the call may go to `app`.
    pub fn check(&self, snapshot: &Snapshot, app: &Target) -> Result<(), CallError> {
        let denied = |cause| CallError::new(Category::Denied, app, cause);
        let (reason, error) = match self.judge(snapshot) {
            Verdict::Allowed => return Ok(()),
            Verdict::Reported => {
                self.report("would_deny", "a call would be refused, but for inbound.report_only");
                return Ok(());
            }
            Verdict::Refused => {
                ("denied", denied(format!("{} may not make this call", self.caller())))
            }
            Verdict::NoRules => {
                let error = denied("its sidecar has no rules from the control plane yet".into());
                ("no_rules", error.unsent().with_unreached(Some(Unreached::Away)))
            }
        };
        self.report(reason, "refused an inbound call");
        Err(error.hinting("see the service's `allow` rule"))
    }

    /// Ends when new rules refuse the call.
    pub async fn until_refused(&self) {
        self.peer
            .worker
            .catalog
            .until(|snapshot| matches!(self.judge(snapshot), Verdict::Refused))
            .await;
        self.report("revoked", "cut off an inbound call that the rules no longer allow");
    }

    fn judge(&self, snapshot: &Snapshot) -> Verdict {
        let Some(access) = snapshot
            .own
            .as_ref()
            .filter(|_| !snapshot.lacks_rules)
            .map(|own| &own.spec.policy.access)
        else {
            return Verdict::NoRules;
        };
        let caller = self.peer.identity.as_ref().map(|own| (&own.id, own.mesh.domain()));
        let request = self.request.as_ref().map(|(method, target)| (method, target.path()));
        match route::allows(access, caller, request) {
            true => Verdict::Allowed,
            false if access.report_only => Verdict::Reported,
            false => Verdict::Refused,
        }
    }

    fn caller(&self) -> &str {
        self.peer.identity.as_ref().map_or("an anonymous caller", |own| own.id.as_str())
    }

    fn report(&self, reason: &'static str, message: &str) {
        metrics::counter!("outrigger_inbound_refused_total", "reason" => reason).increment(1);
        if log_limit::is_due((reason, self.caller())) {
            let (method, path) = self
                .request
                .as_ref()
                .map(|(method, target)| (method.as_str(), target.path()))
                .unzip();
            tracing::warn!(caller = self.caller(), address = %self.peer.caller.ip, method, path, reason, "{message}");
        }
    }
}

//! Whether the `allow` rules let a peer make one call, now and for as long as it runs.

use std::{pin::Pin, rc::Rc, sync::Arc, time::Duration};

use http::{Method, uri::PathAndQuery};

use super::peer::Peer;
use crate::{
    catalog::{Snapshot, Target},
    log_limit,
    model::{Category, Outcome},
    proxy::call::{CallError, Grant},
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
    /// The way to the app, if the caller may take it.
    pub fn ask(
        peer: &Rc<Peer>,
        request: Option<(Method, PathAndQuery)>,
    ) -> Result<(Arc<Target>, Rc<Self>), CallError> {
        let (access, snapshot) =
            (Rc::new(Self { peer: Rc::clone(peer), request }), peer.worker.catalog.snapshot());
        let target = snapshot.own.as_ref().map(|own| Arc::clone(own.whole()));
        let target = target.ok_or_else(|| {
            CallError::named(Category::NoEndpoints, String::new(), "there is no app".into())
        })?;
        let (reason, cause) = match access.judge(&snapshot) {
            Verdict::Allowed => return Ok((target, access)),
            Verdict::Reported => {
                access.report("would_deny", "a call would be refused, but for inbound.report_only");
                return Ok((target, access));
            }
            Verdict::Refused => ("denied", format!("{} may not make this call", peer.id)),
            Verdict::NoRules => {
                ("no_rules", "its sidecar has no rules from the control plane yet".into())
            }
        };
        access.report(reason, "refused an inbound call");
        target.metrics.calls.record(Outcome::Error(Category::Denied), Duration::ZERO);
        let error = CallError::new(Category::Denied, &target, cause)
            .hinting("see the service's `allow` rule");
        Err(if reason == "no_rules" { error.unsent() } else { error })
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
        let request = self.request.as_ref().map(|(method, target)| (method, target.path()));
        match route::allows(access, &self.peer.id, self.peer.mesh.domain(), request) {
            true => Verdict::Allowed,
            false if access.report_only => Verdict::Reported,
            false => Verdict::Refused,
        }
    }

    fn report(&self, reason: &'static str, message: &str) {
        metrics::counter!("outrigger_inbound_refused_total", "reason" => reason).increment(1);
        if log_limit::is_due((reason, &self.peer.id)) {
            let (method, path) = self
                .request
                .as_ref()
                .map(|(method, target)| (method.as_str(), target.path()))
                .unzip();
            tracing::warn!(caller = %self.peer.id, address = %self.peer.caller.ip, method, path, reason, "{message}");
        }
    }
}

//! Leave to make one call, for as long as the rules give it.

use std::{rc::Rc, sync::Arc, time::Duration};

use http::{Method, uri::PathAndQuery};

use super::Peer;
use crate::{
    catalog::{Snapshot, Target},
    log_limit,
    model::{Category, Outcome},
    proxy::fault::Fault,
    route,
};

#[derive(Clone)]
pub struct Grant {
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

impl Grant {
    /// The way to the app, if the caller may take it.
    pub(super) fn ask(
        peer: &Rc<Peer>,
        request: Option<(Method, PathAndQuery)>,
    ) -> Result<(Arc<Target>, Self), Fault> {
        let (grant, snapshot) =
            (Self { peer: Rc::clone(peer), request }, peer.worker.catalog.snapshot());
        let target = snapshot.own.as_ref().map(|own| Arc::clone(own.whole()));
        let target = target.ok_or_else(|| {
            Fault::named(Category::NoEndpoints, String::new(), "there is no app".into())
        })?;
        let (reason, cause) = match grant.judge(&snapshot) {
            Verdict::Allowed => return Ok((target, grant)),
            Verdict::Reported => {
                grant.report("would_deny", "a call would be refused, but for inbound.report_only");
                return Ok((target, grant));
            }
            Verdict::Refused => ("denied", format!("{} may not make this call", peer.id)),
            Verdict::NoRules => {
                ("no_rules", "its sidecar has no rules from the control plane yet".into())
            }
        };
        grant.report(reason, "refused an inbound call");
        target.metrics.calls.record(Outcome::Error(Category::Denied), Duration::ZERO);
        let fault =
            Fault::new(Category::Denied, &target, cause).hinting("see the service's `allow` rule");
        Err(if reason == "no_rules" { fault.unsent() } else { fault })
    }

    /// Ends when new rules refuse the call.
    pub async fn revoked(self) {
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
            tracing::warn!(caller = %self.peer.id, address = %self.peer.ip, method, path, reason, "{message}");
        }
    }
}

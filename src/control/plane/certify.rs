//! Signing a sidecar's certificate.

use tonic::Status;

use super::gate::{Bearer, Gate};
use crate::{
    model::{ServiceName, SpiffeId},
    proto,
};

pub fn certify(
    gate: &Gate,
    bearer: &Bearer,
    request: &proto::CertificateRequest,
) -> Result<proto::Certificate, Status> {
    let signed = sign(gate, bearer, request);
    let result = if signed.is_ok() { "issued" } else { "refused" };
    metrics::counter!("outrigger_control_certificates_total", "result" => result).increment(1);
    let service: String = match bearer {
        Bearer::Service(own) if request.service.is_empty() => own.to_string(),
        _ => request.service.chars().take(255).collect(),
    };
    match &signed {
        Ok(_) => tracing::info!(service, "issued a certificate"),
        Err(status) => tracing::warn!(service, cause = status.message(), "refused a certificate"),
    }
    signed
}

fn sign(
    gate: &Gate,
    bearer: &Bearer,
    request: &proto::CertificateRequest,
) -> Result<proto::Certificate, Status> {
    let ca = gate
        .ca
        .as_ref()
        .ok_or_else(|| Status::failed_precondition("this control plane has no --ca-dir"))?;
    let service = match bearer {
        Bearer::Service(own) if request.service.is_empty() => own,
        Bearer::Service(own) if own.as_str() == ServiceName::fold(&request.service) => own,
        Bearer::Service(own) => {
            return Err(Status::permission_denied(format!(
                "the token is for \"{own}\", and no other service"
            )));
        }
        Bearer::Member => {
            return Err(Status::permission_denied(
                "the token is bound to no service; `outrigger ca` makes one that is",
            ));
        }
    };
    let id =
        SpiffeId::of_service(&gate.domain, service.as_str()).map_err(Status::invalid_argument)?;
    let (authority, _) = &*ca.current();
    let leaf = authority.certify(&request.signing_request, &id, gate.certificate_lifetime);
    let leaf =
        leaf.map_err(|error| Status::invalid_argument(format!("cannot sign it: {error}")))?;
    Ok(proto::Certificate {
        chain: [leaf.der()]
            .into_iter()
            .chain(&authority.intermediates)
            .map(|one| one.to_vec())
            .collect(),
        roots: authority.roots.iter().map(|root| root.to_vec()).collect(),
    })
}

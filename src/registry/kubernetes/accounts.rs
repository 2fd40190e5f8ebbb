//! Knowing a pod by its service account's token.

use std::time::Duration;

use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use kube::{Api, api::PostParams};
use tokio::{sync::Semaphore, time::timeout};

use super::cluster::{Cluster, EVERY};
use crate::{
    model::{ServiceName, cause_of},
    registry::Error,
};

/// A token made for anything else, such as the API server itself, does not count.
pub const AUDIENCE: &str = "outrigger";
const MAX_REVIEWS: usize = 32;
const REVIEW_TIME: Duration = Duration::from_secs(3);

pub struct ServiceAccounts {
    cluster: Cluster,
    reviews: Semaphore,
}

impl ServiceAccounts {
    pub fn of(cluster: Cluster) -> Self {
        Self { cluster, reviews: Semaphore::new(MAX_REVIEWS) }
    }

    /// The account `orders` is the service `orders` in a namespace that is listed by name, and
    /// `orders.NAMESPACE` in any other under `*`.
    pub async fn service_of(&self, token: &[u8]) -> Result<Option<ServiceName>, Error> {
        let Some(token) = str::from_utf8(token).ok().filter(|token| token.split('.').count() == 3)
        else {
            return Ok(None);
        };
        let spec = TokenReviewSpec {
            audiences: Some(vec![AUDIENCE.into()]),
            token: Some(token.to_owned()),
        };
        let review = async {
            let _place = self.reviews.acquire().await;
            Api::all(self.cluster.client.clone())
                .create(&PostParams::default(), &TokenReview { spec, ..Default::default() })
                .await
        };
        let status = match timeout(REVIEW_TIME, review).await {
            Ok(Ok(review)) => review.status.unwrap_or_default(),
            Ok(Err(kube::Error::Api(status))) => {
                return Err(Error(format!(
                    "the API server answered {} to a TokenReview; the control plane needs create on tokenreviews",
                    status.code
                )));
            }
            Ok(Err(error)) => {
                return Err(Error(format!(
                    "cannot ask the API server about the token: {:.200}",
                    cause_of(&error)
                )));
            }
            Err(_) => return Err(Error("the API server does not answer".into())),
        };
        let is_ours = status.authenticated == Some(true)
            && status.audiences.iter().flatten().any(|one| one == AUDIENCE);
        let user =
            status.user.and_then(|user| user.username).filter(|_| is_ours).unwrap_or_default();
        let Some((namespace, account)) =
            user.strip_prefix("system:serviceaccount:").and_then(|rest| rest.split_once(':'))
        else {
            return Ok(None);
        };
        let lists = |wanted: &str| self.cluster.namespaces.iter().any(|one| one == wanted);
        // With a dot, an account could pass for one in another namespace.
        Ok(match account {
            _ if account.contains('.') => None,
            _ if lists(namespace) => account.parse().ok(),
            _ => format!("{account}.{namespace}").parse().ok().filter(|_| lists(EVERY)),
        })
    }
}

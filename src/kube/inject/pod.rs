//! Reading and writing parts of a pod's spec.

use std::time::Duration;

use serde_json::Value;

use crate::document::scalar;

pub(super) fn runs_to_completion(pod: &Value) -> bool {
    scalar(&pod["spec"]["restartPolicy"]).is_some_and(|policy| policy != "Always")
}

pub(super) fn seconds(time: Duration) -> u64 {
    time.as_secs_f64().ceil() as u64
}

pub(super) fn number(value: &Value) -> Option<u64> {
    scalar(value)?.parse().ok()
}

/// Stands for the pod's name in a flag. No annotation or label can hold it.
pub const POD: &str = "\0pod\0";

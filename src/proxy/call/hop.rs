//! What a sidecar tells the inbound port that it calls. Anyone can send it, so it grants nothing.

use http::{HeaderMap, HeaderName, HeaderValue};

static HOP: HeaderName = HeaderName::from_static("x-outrigger-hop");

/// A call that has one is already routed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hop {
    pub is_handover: bool,
    pub if_away: IfAway,
}

/// What to do with the call if the app is not in service.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IfAway {
    /// The sender has another instance to try.
    Refuse,
    /// Let the app serve it if it can.
    Serve,
    HandOver,
}

/// No handover asks for another.
const VALUES: [(&str, Hop); 5] = [
    ("routed", Hop { is_handover: false, if_away: IfAway::Refuse }),
    ("routed-last", Hop { is_handover: false, if_away: IfAway::Serve }),
    ("routed-any", Hop { is_handover: false, if_away: IfAway::HandOver }),
    ("handover", Hop { is_handover: true, if_away: IfAway::Refuse }),
    ("handover-last", Hop { is_handover: true, if_away: IfAway::Serve }),
];

impl Hop {
    pub fn take(headers: &mut HeaderMap) -> Option<Self> {
        let value = headers.remove(&HOP)?;
        VALUES.into_iter().find_map(|(text, hop)| (value == text).then_some(hop))
    }

    pub fn write(self, headers: &mut HeaderMap) {
        if let Some((text, _)) = VALUES.into_iter().find(|(_, hop)| *hop == self) {
            headers.insert(&HOP, HeaderValue::from_static(text));
        }
    }
}

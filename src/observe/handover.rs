//! Why the inbound port passes a call to another instance.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handover {
    /// The app refused or broke the connection, or has exited.
    Dead,
    Unhealthy,
    Starting,
    Draining,
    /// The call belongs to another lane.
    Lane,
    /// A route, `select_by` or a weight of 0 leaves the app out.
    Route,
}

impl Handover {
    pub const ALL: [Self; 6] =
        [Self::Dead, Self::Unhealthy, Self::Starting, Self::Draining, Self::Lane, Self::Route];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Dead => "dead",
            Self::Unhealthy => "unhealthy",
            Self::Starting => "starting",
            Self::Draining => "draining",
            Self::Lane => "lane",
            Self::Route => "route",
        }
    }
}

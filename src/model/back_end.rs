use std::fmt;

/// A kind of registry, in the usual order of precedence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum BackEnd {
    /// Also for what a release wrote that knew no other.
    #[default]
    Eureka,
    Nacos,
    Consul,
    ZooKeeper,
    Kubernetes,
    Dns,
}

impl BackEnd {
    pub const ALL: [Self; 6] =
        [Self::Eureka, Self::Nacos, Self::Consul, Self::ZooKeeper, Self::Kubernetes, Self::Dns];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Eureka => "eureka",
            Self::Nacos => "nacos",
            Self::Consul => "consul",
            Self::ZooKeeper => "zookeeper",
            Self::Kubernetes => "kubernetes",
            Self::Dns => "dns",
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|one| one.as_str() == text)
    }
}

impl fmt::Display for BackEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

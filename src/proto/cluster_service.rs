use super::ClusterService;
use crate::model;

impl From<&model::ClusterService> for ClusterService {
    fn from(service: &model::ClusterService) -> Self {
        let ports = service.ports.iter().map(|(port, ending)| ((*port).into(), ending.to_string()));
        Self {
            cluster_ips: service.cluster_ips.iter().map(ToString::to_string).collect(),
            ports: ports.collect(),
            has_bare_name: service.has_bare_name,
            depends_on_caller: service.depends_on_caller,
        }
    }
}

impl From<ClusterService> for model::ClusterService {
    fn from(service: ClusterService) -> Self {
        let ports = service.ports.into_iter();
        let ports = ports.filter_map(|(port, ending)| Some((port.try_into().ok()?, ending.into())));
        Self {
            cluster_ips: service.cluster_ips.iter().flat_map(|ip| ip.parse()).collect(),
            ports: ports.collect(),
            has_bare_name: service.has_bare_name,
            depends_on_caller: service.depends_on_caller,
        }
    }
}

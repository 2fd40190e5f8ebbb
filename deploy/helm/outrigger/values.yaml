# Put text that looks like a number or a switch in quotes, such as "1.10" and "no".

image:
  # Build it with deploy/images or deploy/Dockerfile, and push it where the cluster can pull it.
  repository: outrigger
  # Empty is the chart's appVersion. Capture uses the same tag with "-capture" after it.
  tag: ""
  # Such as [{name: registry}]. Each injected namespace needs Secrets of these names too.
  pullSecrets: []

eureka:
  # The fleet's servers. Leave out any password, since pods' arguments show these.
  urls: []
  # A Secret with OUTRIGGER_EUREKA, for URLs that have a password. Each injected namespace needs
  # one of this name too.
  secret: ""
  # Serve a registry from the control plane instead. It is a single node.
  embedded: false

kubernetes:
  # Whose Services sidecars can call. A bare name belongs to the first namespace that has it, and
  # "*" adds all the others as NAME.NAMESPACE. Captured calls to any other Service go around the mesh.
  namespaces: []

# What the control plane streams to sidecars; see docs/rules.md. Helm leaves them exactly as they
# are written if they are one string: `rules: |`, or --set-file rules=rules.yaml.
rules:

mtls:
  # Run a CA in the control plane, put its stream on TLS, and admit sidecars by their pods' service
  # accounts. A pod then turns mutual TLS on with the annotation outrigger.io/mtls.
  enabled: false
  # Also admit the sidecars from before that, which have no TLS and no token. Set it together with
  # `enabled` where sidecars are running, and turn it off once their pods have been restarted.
  permissive: false
  # Where the account `orders` is the service `orders`. Under "*" it is `orders.NAMESPACE`.
  namespaces: []
  # Your own Secret of ca.crt, ca.key, control.crt and control.key, as `outrigger ca` writes them.
  # Otherwise Helm makes one for ten years. `helm template` and Argo CD would make a new one each
  # time, which the cluster refuses, so they need this.
  secret: ""

control:
  # Always 1 with eureka.embedded.
  replicas: 2
  # More flags for `outrigger control`, without their dashes.
  flags: {}
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {cpu: 2, memory: 1Gi}
  # As in a pod's spec.
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  podSecurityContext: {}

webhook:
  replicas: 2
  # With Ignore, a pod that is created while the webhook is away has no sidecar.
  failurePolicy: Fail
  # Let cert-manager issue and renew its certificate. Otherwise each pod makes its own, for which
  # it may update this release's MutatingWebhookConfiguration.
  certManager: false
  # For an API server that cannot reach pods' addresses. Each replica then needs a node of its own.
  hostNetwork: false
  port: 15017
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {cpu: 1, memory: 256Mi}
  # As in a pod's spec.
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  podSecurityContext: {}

# What holds for a pod without the annotation outrigger.io/NAME, such as `capture: true`.
sidecar: {}

# For the Prometheus Operator.
podMonitor:
  enabled: false
  labels: {}

{{- $name := printf "%s-webhook" (include "outrigger.name" .) }}
{{- $configuration := include "outrigger.configuration" . }}
{{- $bundle := "" }}
{{- if .Values.webhook.certManager }}
# A CA of its own, whose key stays. So a renewed certificate needs no new caBundle.
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "outrigger.metadata" (list . "webhook") | nindent 2 }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "outrigger.metadata" (list . "webhook-ca") | nindent 2 }}
spec:
  isCA: true
  commonName: outrigger-webhook
  duration: 87600h
  privateKey: {rotationPolicy: Never}
  secretName: {{ $name }}-ca
  issuerRef: {name: {{ $name }}}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "outrigger.metadata" (list . "webhook-ca") | nindent 2 }}
spec:
  ca: {secretName: {{ $name }}-ca}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "outrigger.metadata" (list . "webhook") | nindent 2 }}
spec:
  secretName: {{ $name }}
  dnsNames: [{{ $name }}.{{ .Release.Namespace }}.svc]
  issuerRef: {name: {{ $name }}-ca}
{{- else }}
{{- /* The pods write the caBundle. Pods that show a Secret's certificate need theirs until they have gone. */}}
{{- if contains "--tls-cert" (lookup "apps/v1" "Deployment" .Release.Namespace $name | dig "spec" dict | toJson) }}
{{- range (lookup "admissionregistration.k8s.io/v1" "MutatingWebhookConfiguration" "" $configuration).webhooks }}
{{- $bundle = .clientConfig.caBundle }}
{{- end }}
{{- $secret := lookup "v1" "Secret" .Release.Namespace $name }}
{{- if dig "metadata" "annotations" "meta.helm.sh/release-name" "" $secret }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "outrigger.metadata" (list . "webhook") | nindent 2 }}
type: kubernetes.io/tls
data: {{ toJson $secret.data }}
---
{{- end }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "outrigger.metadata" (list . "webhook") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $configuration }}
rules:
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [{{ $configuration }}]
    verbs: [get, list, watch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $configuration }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $configuration }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote .Release.Namespace }}}
{{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ $configuration }}
  {{- if .Values.webhook.certManager }}
  annotations:
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ $name }}
  {{- end }}
# One for labelled namespaces, and one for labelled pods elsewhere. Neither sees this release's
# own namespace, so the webhook's pods can always be created.
webhooks:
  {{- range $by := list "namespace" "pod" }}
  - name: {{ $by }}.inject.outrigger.io
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: {{ $.Values.webhook.failurePolicy }}
    timeoutSeconds: 10
    clientConfig:
      service: {name: {{ $name }}, namespace: {{ quote $.Release.Namespace }}, path: /inject}
      {{- with $bundle }}
      caBundle: {{ . }}
      {{- end }}
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: NotIn
          values: [kube-system, {{ quote $.Release.Namespace }}]
        - key: outrigger.io/inject
          operator: {{ eq $by "namespace" | ternary "In" "NotIn" }}
          values: [enabled]
    objectSelector:
      matchExpressions:
        - key: outrigger.io/inject
          operator: {{ eq $by "namespace" | ternary "NotIn" "In" }}
          values: [{{ eq $by "namespace" | ternary "disabled" "enabled" }}]
  {{- end }}

{{- if .Values.mtls.enabled }}
{{- $base := include "outrigger.name" . }}
{{- if not .Values.mtls.namespaces }}
{{- fail "list in mtls.namespaces where sidecars run; no other pod can use the control plane" }}
{{- end }}
{{- if not .Values.mtls.secret }}
{{- $files := (lookup "v1" "Secret" .Release.Namespace (printf "%s-ca" $base)).data }}
{{- if not $files }}
{{- $ca := genCA "Outrigger CA" 3650 }}
{{- $own := genSignedCert "outrigger" nil (list (printf "%s-control.%s.svc" $base .Release.Namespace)) 3650 $ca }}
{{- $files = dict "ca.crt" (b64enc $ca.Cert) "ca.key" (b64enc $ca.Key) "control.crt" (b64enc $own.Cert) "control.key" (b64enc $own.Key) }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "outrigger.metadata" (list . "ca") | nindent 2 }}
  annotations:
    # Running sidecars trust nothing else.
    helm.sh/resource-policy: keep
{{- if not (lookup "v1" "Namespace" "" "kube-system") }}
# Rendered without a cluster, it is another CA each time. The API server is to refuse the second.
immutable: true
{{- end }}
data: {{ toJson $files }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ .Release.Namespace }}-{{ $base }}-tokens
rules:
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ .Release.Namespace }}-{{ $base }}-tokens
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ .Release.Namespace }}-{{ $base }}-tokens}
subjects:
  - {kind: ServiceAccount, name: {{ $base }}-control, namespace: {{ quote .Release.Namespace }}}
{{- end }}

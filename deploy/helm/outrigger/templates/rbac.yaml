{{- $name := printf "%s-control" (include "outrigger.name" .) }}
{{- $everywhere := has "*" .Values.kubernetes.namespaces }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "outrigger.metadata" (list . "control") | nindent 2 }}
{{- range $namespace := $everywhere | ternary (list "*") .Values.kubernetes.namespaces }}
{{- $kind := $everywhere | ternary "ClusterRole" "Role" }}
{{- $role := printf "%s-%s" $.Release.Namespace $name }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $role }}
  {{- if not $everywhere }}
  namespace: {{ quote $namespace }}
  {{- end }}
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $role }}
  {{- if not $everywhere }}
  namespace: {{ quote $namespace }}
  {{- end }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $role }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote $.Release.Namespace }}}
{{- end }}

{{- define "outrigger.name" -}}
{{- contains "outrigger" .Release.Name | ternary .Release.Name (printf "%s-outrigger" .Release.Name) | trunc 50 | trimSuffix "-" -}}
{{- end -}}

{{- define "outrigger.image" -}}
{{ .Values.image.repository }}:{{ $tag := .Values.image.tag | default .Chart.AppVersion }}{{ kindIs "string" $tag | ternary $tag (toJson $tag) }}
{{- end -}}

{{/* These three take the root and a component's name. */}}
{{- define "outrigger.selector" -}}
app.kubernetes.io/name: outrigger
app.kubernetes.io/instance: {{ (index . 0).Release.Name | quote }}
app.kubernetes.io/component: {{ index . 1 }}
{{- end -}}

{{- define "outrigger.metadata" -}}
name: {{ include "outrigger.name" (index . 0) }}-{{ index . 1 }}
namespace: {{ (index . 0).Release.Namespace | quote }}
labels:
  {{- include "outrigger.selector" . | nindent 2 }}
{{- end -}}

{{- define "outrigger.podBasics" -}}
{{- $root := index . 0 -}}
{{- $own := get $root.Values (index . 1) -}}
# The user is the image's, or the one that OpenShift gives the namespace.
{{- $security := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") }}
securityContext: {{ mergeOverwrite $security ($own.podSecurityContext | default dict) | toJson }}
enableServiceLinks: false
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- range $key := list "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with get $own $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels:
        {{- include "outrigger.selector" . | nindent 8 }}
{{- end -}}

{{- define "outrigger.millicores" -}}
{{- $text := toString . -}}
{{- hasSuffix "m" $text | ternary (trimSuffix "m" $text) (mulf $text 1000) -}}
{{- end -}}

{{/* A container's resources. The limit on CPU gives way to a higher request. */}}
{{- define "outrigger.resources" -}}
{{- $all := deepCopy (. | default dict) -}}
{{- $request := ($all.requests).cpu -}}
{{- $limit := ($all.limits).cpu -}}
{{- if and $request $limit -}}
{{- if gt (include "outrigger.millicores" $request | float64) (include "outrigger.millicores" $limit | float64) -}}
{{- $_ := set $all.limits "cpu" $request -}}
{{- end -}}
{{- end -}}
{{- toJson $all -}}
{{- end -}}

{{- define "outrigger.containerBasics" -}}
image: {{ include "outrigger.image" . | quote }}
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
# Connections keep coming for a moment after a pod has left its Service.
lifecycle:
  preStop:
    sleep: {seconds: 5}
{{- end -}}

{{/* Arguments from a name and a value, as items of a list. They are safe from the kubelet's $(NAME). */}}
{{- define "outrigger.arguments" -}}
{{- $name := index . 0 -}}
{{- $value := index . 1 -}}
{{- if kindIs "map" $value -}}
{{- range $key, $inner := $value }}
{{- include "outrigger.arguments" (list (printf "%s=%s" $name $key) $inner) }}
{{- end -}}
{{- else if not (kindIs "invalid" $value) -}}
{{- $text := kindIs "string" $value | ternary $value (toJson $value) -}}
{{- if kindIs "slice" $value }}{{ $text = join "," $value }}{{ end }}
- {{ printf "--%s=%s" $name $text | replace "$" "$$" | quote }}
{{- end -}}
{{- end -}}

{{/*
Takes a path as a list of keys, and a value. Helm has read an unquoted 1.10 as 1.1 before any
template sees it, so a number with a point is refused wherever text is meant.
*/}}
{{- define "outrigger.checkText" -}}
{{- $path := index . 0 -}}
{{- $value := index . 1 -}}
{{- if kindIs "map" $value -}}
{{- range $key, $inner := $value }}{{ include "outrigger.checkText" (list (append $path $key) $inner) }}{{ end -}}
{{- else if kindIs "slice" $value -}}
{{- range $value }}{{ include "outrigger.checkText" (list $path .) }}{{ end -}}
{{- else if and (kindIs "float64" $value) (contains "." (toJson $value)) -}}
{{- $texts := list "tag" "zone" "name" "lane" "strict_lanes" "body" "exact" "prefix" "pattern" "to" -}}
{{- $maps := list "metadata" "subset" "headers" "query" "cookies" "set" "add" "set_if_absent" "info" -}}
{{- if or (has (last $path) $texts) (has (last (initial $path)) $maps) -}}
{{- fail (printf "put %s in quotes: Helm has read it as the number %v, as it reads 1.10 as 1.1" (join "." $path) $value) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- define "outrigger.caSecret" -}}
{{ .Values.mtls.secret | default (printf "%s-ca" (include "outrigger.name" .)) }}
{{- end -}}

{{- define "outrigger.configuration" -}}
{{ .Release.Namespace }}-{{ include "outrigger.name" . }}-webhook
{{- end -}}

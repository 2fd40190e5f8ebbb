{{- $base := include "outrigger.name" . }}
{{- $eureka := .Values.eureka }}
{{- $sidecar := dict "control" (printf "%s://%s-control.%s.svc:15010" (ternary "https" "http" .Values.mtls.enabled) $base .Release.Namespace) }}
{{- $pullSecrets := list }}
{{- range .Values.image.pullSecrets }}{{ $pullSecrets = append $pullSecrets .name }}{{ end }}
{{- with $pullSecrets }}{{ $_ := set $sidecar "pull-secrets" . }}{{ end }}
{{- if $eureka.embedded }}
{{- $_ := set $sidecar "eureka" (printf "http://%s-eureka.%s.svc:8761/eureka" $base .Release.Namespace) }}
{{- else if not (or $eureka.urls $eureka.secret) }}
{{- $_ := set $sidecar "register" "false" }}
{{- else if not $eureka.secret }}
{{- $_ := set $sidecar "eureka" $eureka.urls }}
{{- end }}
{{- $own := .Values.webhook }}
{{- $port := $own.port | default 15017 | int }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "outrigger.metadata" (list . "webhook") | nindent 2 }}
spec:
  replicas: {{ .Values.webhook.replicas }}
  {{- if $own.hostNetwork }}
  # A node has the port only once, so a new pod may need the place of an old one.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: {{ min 1 (sub $own.replicas 1 | max 0) }} }
  {{- end }}
  selector:
    matchLabels:
      {{- include "outrigger.selector" (list . "webhook") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "outrigger.selector" (list . "webhook") | nindent 8 }}
        outrigger.io/inject: disabled
    spec:
      {{- if $own.certManager }}
      # It asks nothing of the API server.
      automountServiceAccountToken: false
      {{- else }}
      serviceAccountName: {{ $base }}-webhook
      {{- end }}
      {{- if $own.hostNetwork }}
      hostNetwork: true
      {{- end }}
      {{- include "outrigger.podBasics" (list . "webhook") | nindent 6 }}
      containers:
        - name: webhook
          {{- include "outrigger.containerBasics" . | nindent 10 }}
          args:
            - webhook
            - --listen=[::]:{{ $port }}
            {{- if $own.certManager }}
            - --tls-cert=/etc/outrigger/tls/tls.crt
            - --tls-key=/etc/outrigger/tls/tls.key
            {{- else }}
            - --configuration={{ include "outrigger.configuration" . }}
            {{- end }}
            {{- include "outrigger.arguments" (list "image" (include "outrigger.image" .)) | trim | nindent 12 }}
            {{- if .Values.mtls.enabled }}
            - --control-ca=/etc/outrigger/ca/ca.crt
            {{- end }}
            {{- with $eureka.secret }}
            {{- include "outrigger.arguments" (list "secret" .) | trim | nindent 12 }}
            {{- end }}
            {{- range $name, $value := mergeOverwrite $sidecar .Values.sidecar }}
            {{- include "outrigger.arguments" (list (printf "set=%s" $name) $value) | trim | nindent 12 }}
            {{- end }}
          ports:
            - {name: https, containerPort: {{ $port }}}
          # It listens only once the API server trusts it.
          startupProbe:
            tcpSocket: {port: https}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /ready, port: https, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /live, port: https, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{ include "outrigger.resources" .Values.webhook.resources }}
          {{- if or $own.certManager .Values.mtls.enabled }}
          volumeMounts:
            {{- if $own.certManager }}
            - {name: tls, mountPath: /etc/outrigger/tls, readOnly: true}
            {{- end }}
            {{- if .Values.mtls.enabled }}
            - {name: ca, mountPath: /etc/outrigger/ca, readOnly: true}
            {{- end }}
      volumes:
        {{- if $own.certManager }}
        - name: tls
          secret: {secretName: {{ $base }}-webhook}
        {{- end }}
        {{- if .Values.mtls.enabled }}
        - name: ca
          secret:
            secretName: {{ include "outrigger.caSecret" . }}
            items: [{key: ca.crt, path: ca.crt}]
        {{- end }}
      {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "outrigger.metadata" (list . "webhook") | nindent 2 }}
spec:
  selector:
    {{- include "outrigger.selector" (list . "webhook") | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}

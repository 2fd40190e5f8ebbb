{{- $name := printf "%s-control" (include "outrigger.name" .) }}
{{- $eureka := .Values.eureka }}
{{- if not (or $eureka.urls $eureka.secret $eureka.embedded .Values.kubernetes.namespaces) }}
{{- fail "name a registry: set eureka.urls, eureka.secret, eureka.embedded or kubernetes.namespaces" }}
{{- end }}
{{- if and $eureka.embedded (or $eureka.urls $eureka.secret) }}
{{- fail "eureka.embedded stands in for Eureka, so set either it or the servers" }}
{{- end }}
{{- range $key := list "image" "rules" "sidecar" "control" }}
{{- include "outrigger.checkText" (list (list $key) (get $.Values $key)) }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "outrigger.metadata" (list . "rules") | nindent 2 }}
data:
  {{- $rules := .Values.rules | default dict }}
  rules.yaml: {{ kindIs "string" $rules | ternary $rules (toYaml $rules) | toJson }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "outrigger.metadata" (list . "control") | nindent 2 }}
spec:
  {{- if $eureka.embedded }}
  # The embedded registry is not replicated: two would each know only some of the instances. For
  # the same reason the old one stops before the new one starts. Sidecars ride out the gap.
  replicas: 1
  strategy: {type: Recreate}
  {{- else }}
  replicas: {{ .Values.control.replicas }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "outrigger.selector" (list . "control") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "outrigger.selector" (list . "control") | nindent 8 }}
        outrigger.io/inject: disabled
    spec:
      serviceAccountName: {{ $name }}
      {{- include "outrigger.podBasics" (list . "control") | nindent 6 }}
      containers:
        - name: control
          {{- include "outrigger.containerBasics" . | nindent 10 }}
          args:
            - control
            - --listen=[::]:15010
            - --http-listen=[::]:8761
            # A directory, since the kubelet does not update a file that is mounted alone.
            - --rules=/etc/outrigger/rules
            # The HTTP port has no password unless control.flags gives it one.
            - --insecure
            {{- if .Values.mtls.enabled }}
            - --ca-dir=/etc/outrigger/ca
            - --tls-cert=/etc/outrigger/ca/control.crt
            - --tls-key=/etc/outrigger/ca/control.key
            {{- include "outrigger.arguments" (list "service-accounts" .Values.mtls.namespaces) | trim | nindent 12 }}
            {{- if .Values.mtls.permissive }}
            - --permissive
            {{- end }}
            {{- end }}
            {{- if $eureka.embedded }}
            - --embedded-registry
            {{- else if and $eureka.urls (not $eureka.secret) }}
            {{- include "outrigger.arguments" (list "eureka" $eureka.urls) | trim | nindent 12 }}
            {{- end }}
            {{- with .Values.kubernetes.namespaces }}
            {{- include "outrigger.arguments" (list "kubernetes-namespaces" .) | trim | nindent 12 }}
            {{- end }}
            {{- range $flag, $value := .Values.control.flags }}
            {{- include "outrigger.arguments" (list $flag $value) | trim | nindent 12 }}
            {{- end }}
          {{- with $eureka.secret }}
          envFrom:
            - secretRef: {name: {{ quote . }}}
          {{- end }}
          ports:
            - {name: grpc, containerPort: 15010}
            - {name: outrigger-http, containerPort: 8761}
          readinessProbe:
            httpGet: {path: /ready, port: outrigger-http}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /live, port: outrigger-http}
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{ include "outrigger.resources" .Values.control.resources }}
          volumeMounts:
            - {name: rules, mountPath: /etc/outrigger/rules, readOnly: true}
            {{- if .Values.mtls.enabled }}
            - {name: ca, mountPath: /etc/outrigger/ca, readOnly: true}
            {{- end }}
      volumes:
        - name: rules
          configMap: {name: {{ include "outrigger.name" . }}-rules}
        {{- if .Values.mtls.enabled }}
        - name: ca
          secret: {secretName: {{ include "outrigger.caSecret" . }}}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "outrigger.metadata" (list . "control") | nindent 2 }}
spec:
  # Sidecars need each replica's address, to tell them all when their app's status changes.
  clusterIP: None
  selector:
    {{- include "outrigger.selector" (list . "control") | nindent 4 }}
  ports:
    - {name: grpc, port: 15010}
    - {name: http, port: 8761}
{{- if $eureka.embedded }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "outrigger.metadata" (list . "eureka") | nindent 2 }}
spec:
  selector:
    {{- include "outrigger.selector" (list . "control") | nindent 4 }}
  ports:
    - {name: http, port: 8761}
{{- end }}

"""The resources that the tests apply."""

from pathlib import Path

HERE = Path(__file__).parent
LIMITS = {"requests": {"cpu": "10m"}, "limits": {"cpu": "1"}}
PROBE = {"httpGet": {"path": "/ready", "port": 8000}, "periodSeconds": 5, "timeoutSeconds": 20}


def resource(version, kind, name, **rest):
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name}, **rest}


def within(namespace, *resources):
    return [one | {"metadata": one["metadata"] | {"namespace": namespace}} for one in resources]


def namespace(name, labels):
    """With the apps' code, and a quota that demands a limit on CPU."""
    made = resource("v1", "Namespace", name)
    made["metadata"]["labels"] = labels
    code = {file: (HERE / file).read_text() for file in ["app.py", "load.py"]}
    quota = resource("v1", "ResourceQuota", "cpu", spec={"hard": {"limits.cpu": "100"}})
    return [made, *within(name, resource("v1", "ConfigMap", "code", data=code), quota)]


def template(name, command, annotations=None, **container):
    fields = {"POD_IP": "status.podIP", "POD_NAME": "metadata.name"}
    variables = [
        {"name": k, "valueFrom": {"fieldRef": {"fieldPath": v}}} for k, v in fields.items()
    ]
    app = {"name": "app", "image": "python:3-alpine", "command": command, "env": variables}
    app |= {"resources": LIMITS, "volumeMounts": [{"name": "code", "mountPath": "/code"}]}
    annotations = {f"outrigger.io/{key}": value for key, value in (annotations or {}).items()}
    volumes = [{"name": "code", "configMap": {"name": "code"}}]
    return {
        "metadata": {"labels": {"app": name}, "annotations": annotations},
        "spec": {"containers": [app | container], "volumes": volumes},
    }


def server(name, annotations=None, **container):
    """It listens on 8000 and 9000."""
    usual = {"ports": [{"containerPort": 8000}], "readinessProbe": PROBE}
    command = ["python", "/code/app.py", "8000", "9000"]
    return template(name, command, annotations, **usual | container)


def load(url, annotations=None):
    return template("load", ["python", "/code/load.py", url], annotations)


def pod(name, made):
    whole = resource("v1", "Pod", name, spec=made["spec"])
    return whole | {"metadata": made["metadata"] | {"name": name}}


def deployment(made, replicas):
    labels = made["metadata"]["labels"]
    spec = {"replicas": replicas, "selector": {"matchLabels": labels}, "template": made}
    return resource("apps/v1", "Deployment", labels["app"], spec=spec)


def service(name, app, ports, **spec):
    """`ports` has each one's number and target by its name."""
    listed = [{"name": key, "port": own, "targetPort": to} for key, (own, to) in ports.items()]
    return resource("v1", "Service", name, spec={"selector": {"app": app}, "ports": listed, **spec})

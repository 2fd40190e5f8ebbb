"""Reading and validating Kubernetes' manifests, and running the chart's containers from them."""

import base64
import json
import os
import subprocess
from pathlib import Path

import kubernetes_validate
import yaml
from harness import Outrigger

HERE = Path(__file__).parent
DEPLOY = HERE.parents[1] / "deploy"
MANIFESTS = (HERE / "manifests.yaml").read_text()
CHART = DEPLOY / "helm/outrigger"
MTLS = ["mtls.enabled=true", 'mtls.namespaces=["shop"]']
OLDEST, NEWEST = "1.30", "1.37"


def output(*command, given=None):
    done = subprocess.run([str(w) for w in command], input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def inject(text, *flags):
    return output(os.environ["OUTRIGGER"], "inject", "-f", "-", *flags, given=text)


def objects(text):
    # By way of JSON, so that no two of them share what an alias stood for.
    documents = filter(None, json.loads(json.dumps(list(yaml.safe_load_all(text)))))
    return [item for document in documents for item in document.get("items", [document])]


def chart(*values):
    """What `helm template` makes of it."""
    settings = [value if value[0] == "-" else f"--set-json={value}" for value in values]
    where = ["mesh", CHART, "--namespace=mesh", f"--kube-version={OLDEST}"]
    return objects(output("helm", "template", *where, *settings))


def validate(resources):
    for resource in resources:
        for version in [OLDEST, NEWEST]:
            kubernetes_validate.validate(resource, version, strict=True)


def pods(resources):
    for resource in resources:
        spec = resource.get("spec", {})
        template = spec.get("jobTemplate", {}).get("spec", spec).get("template")
        if template or resource["kind"] == "Pod":
            yield {"apiVersion": "v1", "kind": "Pod", **(template or resource)}


def one(resources, kind, ending):
    [found] = [r for r in resources if r["kind"] == kind and r["metadata"]["name"].endswith(ending)]
    return found


def start(mesh, resources, component, *flags):
    """Runs one of the chart's containers, with its volumes as directories and on a free port."""
    pod = one(resources, "Deployment", component)["spec"]["template"]["spec"]
    [container] = pod["containers"]
    arguments = [word for word in container["args"] if "listen=" not in word]
    for volume, mount in zip(
        pod.get("volumes", []), container.get("volumeMounts", []), strict=True
    ):
        directory = mesh.directory / f"{component}-{volume['name']}"
        directory.mkdir(exist_ok=True)
        if "secret" in volume:
            data = one(resources, "Secret", volume["secret"]["secretName"])["data"]
            files = {name: base64.b64decode(text).decode() for name, text in data.items()}
        else:
            files = one(resources, "ConfigMap", volume["configMap"]["name"])["data"]
        for name, text in files.items():
            (directory / name).write_text(text)
        arguments = [word.replace(mount["mountPath"], str(directory)) for word in arguments]
    if not any(flag.startswith("--listen=") for flag in flags):
        arguments.append("--listen=0")
    return mesh.own(Outrigger(*arguments, *flags))

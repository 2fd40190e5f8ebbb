"""A certificate authority, made with openssl."""

import subprocess

KEYS = {
    "pkcs8": "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256",
    "rsa": "genrsa -traditional",
    "ec": "ecparam -name secp384r1 -genkey",
}


class Pki:
    def __init__(self, directory):
        self.directory = directory
        for name in ["ca", "foreign"]:
            self.openssl(f"{KEYS['rsa']} -out {name}.key")
            self.openssl(f"req -x509 -key {name}.key -subj /CN={name} -out {name}.crt")

    def openssl(self, line):
        subprocess.run(
            ["openssl", *line.split()], cwd=self.directory, check=True, capture_output=True
        )

    def issue(self, name, service=None, ca="ca", days=2, key="pkcs8"):
        """The certificate's and the key's paths."""
        names = f"subjectAltName=URI:spiffe://mesh.local/{service or name},IP:127.0.0.1"
        self.openssl(f"{KEYS[key]} -out {name}.key")
        self.openssl(f"req -new -key {name}.key -subj /CN={name} -addext {names} -out {name}.csr")
        signer = f"-CA {ca}.crt -CAkey {ca}.key -days {days} -copy_extensions copy"
        self.openssl(f"x509 -req -in {name}.csr {signer} -out {name}.crt")
        return self.directory / f"{name}.crt", self.directory / f"{name}.key"

    def flags(self, name, **options):
        certificate, key = self.issue(name, **options)
        return ["--tls-cert", certificate, "--tls-key", key, "--tls-ca", self.directory / "ca.crt"]

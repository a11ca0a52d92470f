"""Certificates that expire, and authorities that are not roots."""

import shutil
import signal
import ssl
import subprocess

from harness import Cluster, wait_for
from harness.console import fetch, with_consoles

DAY_S = 86400


def openssl(directory, *arguments):
    return subprocess.run(
        ["openssl", *map(str, arguments)], cwd=directory, check=True, capture_output=True, text=True
    ).stdout


def end_of(certificate):
    text = openssl(".", "x509", "-noout", "-enddate", "-in", certificate)
    return ssl.cert_time_to_seconds(text.strip().removeprefix("notAfter="))


def reported(cluster):
    token = (cluster.certs / "admin/token").read_text().strip()
    text = fetch(cluster.nodes[0], "/metrics", Authorization=f"Bearer {token}")[1]
    prefix = 'keel_certificate_expiry_timestamp_seconds{certificate="'
    rows = [line.removeprefix(prefix) for line in text.splitlines() if line.startswith(prefix)]
    return {row.split('"')[0]: int(row.split()[1]) for row in rows}


def test_the_nodes_certificates_end_weeks_apart(sandbox):
    cluster = Cluster(sandbox).secure()
    ends = [end_of(cluster.certs / f"node-{node.id}/tls.crt") for node in cluster.nodes]
    assert ends[0] - ends[1] > 14 * DAY_S and ends[1] - ends[2] > 14 * DAY_S


def test_a_node_reports_its_certificates_end(sandbox):
    cluster = with_consoles(Cluster(sandbox, size=1)).secure().start()
    node, certificate = cluster.nodes[0], cluster.certs / "node-1/tls.crt"
    assert reported(cluster) == {
        "node": end_of(certificate),
        "authority": end_of(cluster.certs / "ca.crt"),
    }
    assert "expire" not in node.process.errors

    def renew(*flags):
        cluster.keel("certs", cluster.certs, "--peers", cluster.peers, *flags)
        node.process.signal(signal.SIGHUP)

    def readiness():
        """As Kubernetes asks, without verifying."""
        url = f"https://{node.http}/readyz"
        return sandbox.run("curl", "-sk", "--noproxy", "*", "-w", "%{http_code}", url).stdout

    renew("--lifetime", "240h")
    node.process.expect("this node's certificate expires in")
    assert reported(cluster)["node"] == end_of(certificate)
    assert readiness().endswith("200")

    renew("--lifetime", "1s")
    node.process.expect("this node's certificate has expired")
    assert readiness().startswith("this node's certificate has expired")
    assert readiness().endswith("503")

    renew()
    wait_for(lambda: readiness().endswith("200"), "the renewal")


def test_an_intermediate_authority_is_trusted_without_its_root(sandbox):
    cluster = with_consoles(Cluster(sandbox, size=1))
    root = cluster.directory
    new = "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"
    openssl(root, *new, "-subj", "/CN=root", "-keyout", "root.key", "-out", "root.crt")
    for name in ("certs", "sibling"):
        (root / name).mkdir()
        signer = "-CA", "root.crt", "-CAkey", "root.key", "-days", 10
        files = "-keyout", f"{name}/ca.key", "-out", f"{name}/ca.crt"
        openssl(root, *new, *signer, "-subj", f"/CN={name}", *files)
    cluster.secure().start()
    cluster.nodes[0].process.expect("the certificate authority expires in")

    cluster.keel("certs", root / "sibling")
    shutil.copy(cluster.certs / "ca.crt", root / "sibling/admin")
    (root / "sibling/admin/token").unlink()
    refused = cluster.keel("status", "--tls", root / "sibling/admin", check=False)
    assert "it refused our certificate" in refused.stderr

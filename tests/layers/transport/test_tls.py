import datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import layerkit
from layerkit.sim import Simulation
from tests.support import drops, eventually

PEM = serialization.Encoding.PEM


def issue(folder, name, signer=None, *, authority=False, purposes=None, days=1):
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer, signing_key = signer or (subject, key)
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    valid = now - day, now + days * day
    builder = x509.CertificateBuilder(issuer, subject, key.public_key(), 1, *valid)
    builder = builder.add_extension(x509.BasicConstraints(authority or not signer, None), True)
    if purposes:
        builder = builder.add_extension(x509.ExtendedKeyUsage(purposes), False)
    (folder / f"{name}.pem").write_bytes(
        builder.sign(signing_key, hashes.SHA256()).public_bytes(PEM)
    )
    private = key.private_bytes(
        PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (folder / f"{name}.key").write_bytes(private)
    return subject, key


@pytest.fixture
def tls(tmp_path):
    ours, theirs = issue(tmp_path, "ours"), issue(tmp_path, "theirs")
    for name, signer in (("a", ours), ("b", ours), ("outsider", theirs)):
        issue(tmp_path, name, signer)

    def stack(name, key=None):
        files = {"certificate": f"{name}.pem", "key": f"{key or name}.key", "authority": "ours.pem"}
        return [{"tcp": {setting: tmp_path / file for setting, file in files.items()}}]

    return stack


def test_a_range_finds_members_and_tells_of_a_certificate_that_is_refused(tls):
    with layerkit.open(tls("a")) as a:
        ports = f"{a.address}-{a.address.partition(':')[2]}"
        with layerkit.open(tls("b"), join=ports) as b:
            b.ready(20)
            assert b.peers == [a.address]
        with layerkit.open(tls("outsider"), join=ports) as outsider:
            assert str(eventually(outsider.notices)[0]).startswith(f"cannot reach {a.address}: TLS")


def test_members_talk(tls):
    with layerkit.open(tls("a")) as a, layerkit.open(tls("b"), join=a.address) as b:
        for size in (1, 5_000_000, 2):
            b.send(bytes(size))
        assert [len(a.receive(20).payload) for _ in range(3)] == [1, 5_000_000, 2]
        assert b.close() == 0
        assert a.notices() == []


@pytest.mark.parametrize("outsider_dials", [True, False])
@pytest.mark.parametrize("has_certificate", [True, False])
def test_an_outsider_gets_nothing_and_both_logs_say_why(
    tls, caplog, outsider_dials, has_certificate
):
    stacks = [tls("a"), tls("outsider") if has_certificate else "tcp"]
    listening, dialling = stacks if outsider_dials else stacks[::-1]
    with layerkit.open(listening) as first, layerkit.open(dialling, join=first.address) as second:
        for channel in (first, second):
            channel.send("hello")
            mine = channel.address
            eventually(
                lambda mine=mine: any(m.startswith(mine) and "TLS" in m for m in caplog.messages)
            )
        assert first.peers == second.peers == []
        assert first.stats()["app"]["delivered"] == second.stats()["app"]["delivered"] == 0
        assert sum(drops(first).values()) > 0
        assert (first.close(0), second.close(0)) == (1, 1)


def test_wrong_files_are_refused(tls):
    with pytest.raises(layerkit.ConfigError, match="does not go with"):
        layerkit.open(tls("a", key="b"))
    with pytest.raises(layerkit.ConfigError, match=r"nobody\.pem: cannot read"):
        layerkit.open(tls("nobody"))
    with pytest.raises(layerkit.ConfigError, match="needs both"):
        layerkit.open([{"tcp": {"certificate": "a.pem"}}])
    with pytest.raises(layerkit.ConfigError, match="real sockets only"):
        Simulation().open(tls("a"))


def test_one_port_has_one_policy(tls):
    with layerkit.Node(tls("a")) as node, pytest.raises(layerkit.ConfigError, match="must agree"):
        node.open("tcp", name="plain")

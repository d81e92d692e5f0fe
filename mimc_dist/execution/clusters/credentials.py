"""TLS credentials for one run, so that its scheduler and its workers admit nobody else."""

import datetime
from typing import NamedTuple

from distributed import Security

#: How far a certificate is backdated, for nodes whose clocks lag, and how long it stays valid.
_BACKDATED, _VALID = datetime.timedelta(days=1), datetime.timedelta(days=730)


class Credentials(NamedTuple):
    """A TLS key and its self-signed certificate, as PEM text."""

    key: str
    certificate: str

    @classmethod
    def new(cls) -> "Credentials":
        """Generate credentials with an elliptic-curve key: 1 ms, where Dask's RSA takes 1 s."""
        from cryptography import x509  # A worker needs none of this.
        from cryptography.hazmat.primitives import hashes, serialization
        from cryptography.hazmat.primitives.asymmetric import ec

        key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "mimc-dist")])
        certificate = x509.CertificateBuilder(
            issuer_name=name,
            subject_name=name,
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - _BACKDATED,
            not_valid_after=now + _VALID,
        ).sign(key, hashes.SHA256())
        pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
        secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
        return cls(secret.decode(), certificate.public_bytes(pem).decode())

    def security(self) -> Security:
        roles = ("client", "scheduler", "worker")
        return Security(
            require_encryption=True,
            tls_ca_file=self.certificate,
            tls_ciphers=None,  # A user's choice may suit only RSA.
            **{f"tls_{role}_key": self.key for role in roles},
            **{f"tls_{role}_cert": self.certificate for role in roles},
        )

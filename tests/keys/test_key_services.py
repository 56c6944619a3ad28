"""A key in a service such as AWS KMS, which signs at most 4,096 bytes."""

import pickle
import re
from types import SimpleNamespace

import pytest
from conftest import FIXED_KEY, ROOT
from pictures import photo, stored

from benchmarks.credentials import accepted
from readme_jax import ExternalKey, Signer
from readme_jax.errors import KeyFailure
from readme_jax.records.certificate import own_certificate
from readme_jax.records.embedded import embedded_in
from readme_jax.records.record import unchecked_statements

PICTURE = stored(photo(size=(400, 300)), "JPEG", quality=92)
LONG_CAPTION = "語" * 2000
MAX_MESSAGE_BYTES = 4096


def limited(data):
    if len(data) > MAX_MESSAGE_BYTES:
        raise ValueError("Member must have length less than or equal to 4096")
    return FIXED_KEY.sign(data)


def signed_through(sign, caption, picture=PICTURE):
    key = ExternalKey(FIXED_KEY.public_key(), sign)
    return Signer(key, c2pa=True, caption=caption, threads=1).sign_bytes(picture)


def version_of(signed):
    _, statement = next(unchecked_statements(embedded_in(signed.data).store))
    return statement["version"]


def test_a_refused_statement_is_signed_by_its_hash(robust):
    short = signed_through(limited, "A cup")
    long = signed_through(limited, LONG_CAPTION, short.data)  # so that it has a parent too
    assert (version_of(short), version_of(long)) == (1, 2)
    assert ["signed its hash" in " ".join(each.notices) for each in (short, long)] == [False, True]
    result = robust.verify(long.data)
    assert (result.basis, result.record.caption) == ("exact", LONG_CAPTION)
    assert accepted(long.data, own_certificate(FIXED_KEY)) == (True, True)
    for old, new in (("語", "話"), (r"\"version\":2", r"\"version\":1")):
        assert old.encode() in long.data
        assert robust.verify(long.data.replace(old.encode(), new.encode())).record is None


def test_a_passing_failure_does_not_change_the_version():
    failures = [TimeoutError()]

    def fails_once(data):
        if len(data) > MAX_MESSAGE_BYTES and failures:
            raise failures.pop()
        return FIXED_KEY.sign(data)

    assert version_of(signed_through(fails_once, LONG_CAPTION)) == 1 and not failures


@pytest.mark.parametrize("caption", ["A cup", LONG_CAPTION], ids=["short", "long"])
def test_a_key_that_signs_no_statement_is_a_failure(caption):
    def only_marks(data):
        if data.startswith(b"readme-jax record"):
            raise PermissionError("denied")
        return FIXED_KEY.sign(data)

    with pytest.raises(KeyFailure, match="denied"):
        signed_through(only_marks, caption)


def test_the_manuals_recipe_can_be_pickled(robust, tmp_path, monkeypatch):
    from ray import cloudpickle

    class Client(SimpleNamespace):
        def __reduce__(self):
            raise TypeError("a client holds locks and sockets")

    def sign(KeyId, Message, MessageType, SigningAlgorithm):
        return {"Signature": limited(Message)}

    monkeypatch.setattr("boto3.client", lambda service: Client(sign=sign))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "studio.pub").write_bytes(robust.public.read_bytes())
    (recipe,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/keys.md").read_text(), re.DOTALL)
    exec(recipe, names := {"__name__": "__main__"})
    signer = pickle.loads(cloudpickle.dumps(names["signer"].with_options(caption=LONG_CAPTION)))
    assert robust.verify(signer.sign_bytes(PICTURE).data).record.caption == LONG_CAPTION

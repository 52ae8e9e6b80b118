from pathlib import Path

import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from apache_beam.internal.gcp import auth

from cloud import BUCKET, Dataflow, cloud_storage, serving, upload
from harness import places
from submod_beam.storage import cloud as client


@pytest.fixture
def proxy(here, monkeypatch):
    with cloud_storage() as (proxy, address):
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", address)
        client._client.cache_clear()
        pq.write_table(places().slice(0, 200), "a.parquet")
        pyarrow.csv.write_csv(places().slice(200), "b.csv")
        pyarrow.csv.write_csv(places(50, seed=1), "served.txt")
        for name, folder in (("a.parquet", "in"), ("b.csv", "in"), ("served.txt", "other")):
            upload(f"{BUCKET}/{folder}/{name}", Path(name).read_bytes())
        yield proxy
    client._client.cache_clear()


@pytest.fixture
def dataflow(proxy, here, monkeypatch):
    # Beam would spend half a minute on looking for credentials.
    monkeypatch.setattr(auth._Credentials, "_credentials_init", True)
    monkeypatch.setattr("submod_beam.runners.dataflow._POLL_SECONDS", 0.02)
    service = Dataflow(here)
    with serving(service) as port:
        service.flags = (
            *("--runner", "DataflowRunner", "--", "--project=demo", "--region=europe-west1"),
            *("--no_auth", f"--temp_location={BUCKET}/tmp"),
            f"--dataflow_endpoint=http://localhost:{port}",
        )
        try:
            yield service
        finally:
            service.close()

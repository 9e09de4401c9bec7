"""tools.py TOOL ENDPOINT BUCKET ARGUMENT...: runs a tool with its default settings, and prints its time and result.

Each tool is a function that imports and sets up, and returns the work to be timed.
"""
import hashlib
import json
import os
import sys
import tempfile
import time
import zlib
from importlib.resources import files
from pathlib import Path

name, endpoint, bucket, *arguments = sys.argv[1:]
key_id, secret = os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
lineitem = f"{bucket}/tpch/lineitem.parquet"
TABLES = "customer", "lineitem", "nation", "orders", "part", "region", "supplier"


def connect_duckdb():
    import duckdb

    db = duckdb.connect(config={"autoinstall_known_extensions": False})
    db.load_extension(str(next(files("duckdb_extension_httpfs").rglob("httpfs.duckdb_extension"))))
    db.execute("SET enable_progress_bar = false")
    db.execute(f"""CREATE SECRET (TYPE s3, KEY_ID '{key_id}', SECRET '{secret}', REGION 'us-east-1',
        ENDPOINT '{endpoint.removeprefix("http://")}', URL_STYLE 'path', USE_SSL false)""")
    return db


def arrow_filesystem():
    from pyarrow.fs import S3FileSystem

    return S3FileSystem(endpoint_override=endpoint, access_key=key_id, secret_key=secret, region="us-east-1")


def checksum_of(stream):
    checksum = 0
    with stream:
        while chunk := stream.read(1 << 20):
            checksum = zlib.crc32(chunk, checksum)
    return checksum


def duckdb_columns(*columns):
    db = connect_duckdb()
    sums = ", ".join(f"sum({column})" for column in columns)
    return lambda: db.sql(f"SELECT {sums} FROM 's3://{lineitem}'").fetchall()


def duckdb_tpch(folder):
    db, queries = connect_duckdb(), json.loads(Path(folder, "queries.json").read_text())

    def work():
        for table in TABLES:
            db.execute(f"CREATE VIEW {table} AS FROM 's3://{bucket}/tpch/{table}.parquet'")
        return [db.sql(query).fetchall() for query in queries]

    return work


def pyarrow_columns(*columns):
    import pyarrow.compute
    import pyarrow.dataset  # Or read_table imports it while it is timed.
    import pyarrow.parquet

    filesystem = arrow_filesystem()

    def work():
        table = pyarrow.parquet.read_table(lineitem, columns=list(columns), filesystem=filesystem)
        return [pyarrow.compute.sum(column).as_py() for column in table.columns]

    return work


def polars_columns(*columns):
    import polars

    options = {"aws_endpoint_url": endpoint, "aws_allow_http": "true", "aws_region": "us-east-1"}
    options |= {"aws_access_key_id": key_id, "aws_secret_access_key": secret}
    return lambda: polars.scan_parquet(f"s3://{lineitem}", storage_options=options).select(columns).sum().collect().rows()


def pyarrow_stream(key):
    filesystem = arrow_filesystem()
    return lambda: checksum_of(filesystem.open_input_stream(f"{bucket}/{key}"))


def s3fs_file(key):
    import s3fs

    filesystem = s3fs.S3FileSystem(endpoint_url=endpoint)
    filesystem.connect()
    return lambda: checksum_of(filesystem.open(f"{bucket}/{key}"))


def smart_open_file(key):
    import boto3
    import smart_open

    transport = {"client": boto3.client("s3", endpoint_url=endpoint)}
    return lambda: checksum_of(smart_open.open(f"s3://{bucket}/{key}", "rb", transport_params=transport))


def aws_sync(prefix):
    from awscli.clidriver import create_clidriver

    driver = create_clidriver()

    def work():
        with tempfile.TemporaryDirectory() as folder:
            if driver.main(["s3", "sync", f"s3://{bucket}/{prefix}/", folder, "--only-show-errors", "--endpoint-url", endpoint]):
                sys.exit("aws s3 sync failed")
            return [(path.name, zlib.crc32(path.read_bytes())) for path in sorted(Path(folder).iterdir())]

    return work


work = globals()[name](*arguments)
began = time.perf_counter()
result = work()
ms = 1000 * (time.perf_counter() - began)
print(json.dumps({"ms": ms, "result": hashlib.md5(repr(result).encode()).hexdigest()}))

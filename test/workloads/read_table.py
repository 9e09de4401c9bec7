"""read_table.py TOOL ENDPOINT s3://BUCKET/KEY: prints the number of rows and a hash of every value."""
import os
import sys

tool, endpoint, url = sys.argv[1:]
key, secret = os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
options = {
    "aws_endpoint_url": endpoint,
    "aws_region": "us-east-1",
    "aws_allow_http": "true",
    "aws_access_key_id": key,
    "aws_secret_access_key": secret,
}

if tool == "duckdb":
    from importlib.resources import files

    import duckdb

    db = duckdb.connect(config={"autoinstall_known_extensions": False})
    db.load_extension(str(next(files("duckdb_extension_httpfs").rglob("httpfs.duckdb_extension"))))
    db.sql(f"""CREATE SECRET (TYPE s3, KEY_ID '{key}', SECRET '{secret}', REGION 'us-east-1',
        ENDPOINT '{endpoint.removeprefix("http://")}', URL_STYLE 'path', USE_SSL false)""")
    print(*db.sql(f"SELECT count(*), sum(hash(id, text)) FROM '{url}'").fetchone())
elif tool == "pandas":
    import pandas

    read = pandas.read_csv if url.endswith(".csv") else pandas.read_parquet
    frame = read(url, storage_options={"endpoint_url": endpoint})
    print(len(frame), pandas.util.hash_pandas_object(frame, categorize=False).sum())
elif tool == "polars":
    import polars

    scan = polars.scan_csv if url.endswith(".csv") else polars.scan_parquet
    frame = scan(url, storage_options=options).collect()
    print(len(frame), frame.hash_rows().sum())
elif tool == "deltalake":
    import deltalake
    import polars

    frame = polars.from_arrow(deltalake.DeltaTable(url, storage_options=options).to_pyarrow_table())
    print(len(frame), frame.hash_rows().sum())

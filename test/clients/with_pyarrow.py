"""with_pyarrow.py write|read ENDPOINT BUCKET/KEY CA_FILE: writes a Parquet file, or prints the sum of its ids."""
import random
import sys

import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq

action, endpoint, name, ca_file = sys.argv[1:]
s3 = pyarrow.fs.S3FileSystem(endpoint_override=endpoint, region="us-east-1", tls_ca_file_path=ca_file)

if action == "write":
    rows, noise = 100_000, random.Random(1)
    table = pa.table({"id": range(rows), "noise": [noise.randbytes(40) for _ in range(rows)]})
    pq.write_table(table, name, filesystem=s3, row_group_size=20_000)
else:
    print(sum(pq.read_table(name, filesystem=s3)["id"].to_pylist()))

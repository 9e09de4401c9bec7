"""make_data.py FOLDER: writes one table as CSV, as Parquet and as a Delta table, each in a folder of its own."""
import random
import sys
from pathlib import Path

import deltalake
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

# Random text hardly compresses, so each of the two row groups has a column of more than 10 MiB.
rows, noise = 300_000, random.Random(1)
table = pa.table({"id": range(rows), "text": [noise.randbytes(50).hex() for _ in range(rows)]})

folder = Path(sys.argv[1])
for name in "csv", "parquet":
    (folder / name).mkdir()
pyarrow.csv.write_csv(table, folder / "csv/table.csv")
pyarrow.parquet.write_table(table, folder / "parquet/table.parquet", row_group_size=rows // 2)
deltalake.write_deltalake(folder / "delta/table", table)

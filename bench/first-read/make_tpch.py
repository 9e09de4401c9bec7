"""make_tpch.py FOLDER: writes the TPC-H tables at scale factor 1 as Parquet, with DuckDB's defaults, and eight queries."""
import json
import sys
from importlib.resources import files
from pathlib import Path

import duckdb

folder = Path(sys.argv[1])
db = duckdb.connect(config={"autoinstall_known_extensions": False})
db.load_extension(str(next(files("duckdb_extension_tpch").rglob("tpch.duckdb_extension"))))
db.execute("CALL dbgen(sf = 1)")
for (table,) in db.sql("SHOW TABLES").fetchall():
    db.execute(f"COPY {table} TO '{folder / table}.parquet'")
queries = db.sql("SELECT query FROM tpch_queries() WHERE query_nr IN (1, 3, 5, 6, 10, 12, 14, 19) ORDER BY query_nr")
(folder / "queries.json").write_text(json.dumps([query for (query,) in queries.fetchall()]))

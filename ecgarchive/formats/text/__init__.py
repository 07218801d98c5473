"""CSV and other tables of text, watch exports included."""

from ecgarchive.formats.base import Format
from ecgarchive.formats.csv_writer import write_csv
from ecgarchive.formats.text.reader import find_tables, open_table

FORMAT = Format(
    name="csv", extensions=(".csv",), find=find_tables, open=open_table, write=write_csv
)

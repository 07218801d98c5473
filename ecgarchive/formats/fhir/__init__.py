"""HL7 FHIR Observations with SampledData, in JSON: R4 and R5 in, R4 out."""

from ecgarchive.formats.base import Format
from ecgarchive.formats.fhir.reader import find_documents, open_document
from ecgarchive.formats.fhir.writer import write_document

FORMAT = Format(
    name="fhir",
    extensions=(".json",),
    find=find_documents,
    open=open_document,
    write=write_document,
)

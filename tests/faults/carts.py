"""Carts that take an order from the worklist, and send its ECG over DICOM or through a folder."""

import io
from contextlib import contextmanager

import numpy as np
from pydicom.uid import ExplicitVRLittleEndian, generate_uid
from pynetdicom import AE, build_context, evt, sop_class

from tests.faults.book import Parcel
from tests.faults.sender import N_SAMPLES, RATE
from tests.faults.wires import Refused
from tests.formats.dicom_files import ecg, group, item

_STORAGE = sop_class.GeneralECGWaveformStorage
_WORKLIST = sop_class.ModalityWorklistInformationFind
_COMMITMENT = sop_class.StorageCommitmentPushModel
_FROM_WORKLIST = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex"),
    *("AccessionNumber", "StudyInstanceUID"),
)
_OUTAGE, _PROCESSING_FAILURE, _NOT_YET = 0xA700, 0x0110, 0x0213
_WAS_INTERRUPTED = ("Tried 5 times", "The archive stopped 3 times")
_TIMEOUT_S = 120


class Carts:
    def __init__(self, rig, book, wires):
        self._share, self._book, self._wires = rig.share, book, wires
        entity = AE("CART")
        entity.add_supported_context(_COMMITMENT, scu_role=False, scp_role=True)
        handlers = [(evt.EVT_N_EVENT_REPORT, self._take_report)]
        self._server = entity.start_server(("127.0.0.1", 0), False, evt_handlers=handlers)
        self.port = self._server.server_address[1]

    def close(self):
        self._server.shutdown()

    def worklist(self, **keys):
        def attempt(port):
            with _association(port, _WORKLIST) as association:
                asked = item(**dict.fromkeys(_FROM_WORKLIST, "") | keys)
                *found, (status, _) = association.send_c_find(asked, _WORKLIST)
            _require_success("C-FIND", status, _OUTAGE)
            return [each for _, each in found]

        return self._wires.insist("worklist", attempt)

    def record(self, order, signal, way):
        """Take the ECG for an order, and hand it over."""
        if len(found := self.worklist(AccessionNumber=order.accession)) != 1:
            raise Refused(f"the worklist has {order.accession} {len(found)} times")
        leads = group(n_samples=N_SAMPLES)
        leads.SamplingFrequency = RATE
        leads.WaveformData = (
            np.transpose([c.samples for c in signal.channels]).astype("<i2").tobytes()
        )
        stated = {keyword: found[0][keyword].value for keyword in _FROM_WORKLIST}
        dataset, file = ecg(leads, SOPInstanceUID=generate_uid(None), **stated), io.BytesIO()
        dataset.save_as(file, enforce_file_format=True)
        label = f"{way}{self._book.serial()}"
        files, fields = {f"{label}.dcm": file.getvalue()}, {"codec": "lossless"}
        parcel = Parcel(label, signal, files, fields, order.person.number, way, order)
        self._book.parcels.append(parcel)
        order.is_open = False
        if way == "folder":
            self._put_in_folder(*files, file.getvalue())
        else:
            self._store(dataset)
            self._have_committed(dataset)
        return parcel

    def _store(self, dataset):
        def attempt(port):
            with _association(port, _STORAGE) as association:
                _require_success("C-STORE", association.send_c_store(dataset), _OUTAGE)

        self._wires.insist("store", attempt)

    def _have_committed(self, dataset):
        """A failure is asked about again, unless it says that there is no such instance."""
        transaction, instance = generate_uid(None), sop_class.StorageCommitmentPushModelInstance
        own = item(ReferencedSOPClassUID=_STORAGE, ReferencedSOPInstanceUID=dataset.SOPInstanceUID)
        asked = item(TransactionUID=transaction, ReferencedSOPSequence=[own])

        def attempt(port):
            with _association(port, _COMMITMENT) as association:
                status, _ = association.send_n_action(asked, 1, _COMMITMENT, instance)
            _require_success("N-ACTION", status, _PROCESSING_FAILURE)

        self._book.commitments[transaction] = None
        self._wires.insist("commitment", attempt)
        self._wires.wait_for(lambda: self._book.commitments[transaction] is not None)
        if self._book.commitments[transaction] in (_PROCESSING_FAILURE, _NOT_YET):
            del self._book.commitments[transaction]
            self._wires.pause(2)
            self._have_committed(dataset)

    def _take_report(self, event):
        if mishap := self._wires.take("report"):
            mishap.is_seen.set()
            return _PROCESSING_FAILURE, None
        report = event.event_information
        reasons = [each.FailureReason for each in report.get("FailedSOPSequence", ())]
        if report.TransactionUID in self._book.commitments:
            self._book.commitments[report.TransactionUID] = max(reasons, default=0)
        return 0, None

    def _put_in_folder(self, name, content):
        """It is acknowledged by its move to stored/. One whose work kept dying is put back."""
        path = self._share / name
        path.with_suffix(".part").write_bytes(content)
        path.with_suffix(".part").rename(path)
        self._wires.wait_for(lambda: not path.exists())
        if not any(self._share.glob(f"stored/*/*/{name}")):
            [moved] = self._share.glob(f"*/*/*/{name}")
            reason = moved.parent.with_suffix(".txt").read_text()
            if not any(words in reason for words in _WAS_INTERRUPTED):
                raise Refused(f"{name}: {reason}")
            moved.unlink()
            self._book.n_retried += 1
            self._put_in_folder(name, content)


@contextmanager
def _association(port, service):
    entity = AE("CART")
    entity.acse_timeout = entity.dimse_timeout = entity.network_timeout = _TIMEOUT_S
    contexts = [build_context(service, ExplicitVRLittleEndian)]
    association = entity.associate("127.0.0.1", port, contexts, "ECGARCHIVE")
    try:
        if not association.is_established:
            raise ConnectionError
        yield association
    except RuntimeError as error:  # It has been aborted since.
        raise ConnectionError from error
    finally:
        association.release()


def _require_success(request, status, outage):
    if status.get("Status", outage) == outage:
        raise ConnectionError
    if status.Status:
        raise Refused(f"{request} with {status.Status:04X} {status.get('ErrorComment')}")

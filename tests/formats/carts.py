"""Small synthetic files in the XML formats of resting ECG carts."""

import base64
import zlib

import numpy as np

from ecgarchive.formats.samples import xli

EIGHT = ["I", "II", "V1", "V2", "V3", "V4", "V5", "V6"]
TWELVE = [*EIGHT[:2], "III", "aVR", "aVL", "aVF", *EIGHT[2:]]


def noise(n_leads, n_samples=200, peak=300):
    return np.random.default_rng(0).integers(-peak, peak, (n_leads, n_samples), dtype=np.int32)


def muse(leads):
    blocks = [
        f"""<LeadData><LeadSampleCountTotal>{len(lead)}</LeadSampleCountTotal>
        <LeadAmplitudeUnitsPerBit>4.88</LeadAmplitudeUnitsPerBit>
        <LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits><LeadID>{label}</LeadID>
        <LeadTimeOffset>0</LeadTimeOffset><LeadDataCRC32>{zlib.crc32(data)}</LeadDataCRC32>
        <WaveFormData>\n{base64.encodebytes(data).decode()}</WaveFormData></LeadData>"""
        for label, lead in zip(EIGHT, leads, strict=False)
        for data in [lead.astype("<i2").tobytes()]
    ]
    return f"""<?xml version="1.0" encoding="UTF-8"?><!DOCTYPE RestingECG SYSTEM "restecg.dtd">
    <RestingECG><PatientDemographics><PatientID>7</PatientID>
    <PatientLastName>Müller</PatientLastName></PatientDemographics>
    <TestDemographics><AcquisitionTime>08:09:10</AcquisitionTime>
    <AcquisitionDate>03-04-2020</AcquisitionDate></TestDemographics>
    <Diagnosis><DiagnosisStatement><StmtText>Sinus rhythm</StmtText></DiagnosisStatement>
    <DiagnosisStatement><StmtFlag>ENDSLINE</StmtFlag><StmtText>with PVCs</StmtText>
    </DiagnosisStatement></Diagnosis>
    <Waveform><WaveformType>Rhythm</WaveformType><SampleBase>500</SampleBase>
    <SampleExponent>0</SampleExponent>{"".join(blocks)}</Waveform></RestingECG>"""


def sierra(leads):
    return f"""<restingecgdata xmlns="http://www3.medical.philips.com"><documentinfo>
    <documenttype>PhilipsECG</documenttype><documentversion>1.04</documentversion></documentinfo>
    <dataacquisition date="2020-03-04" time="08:09:10"><signalcharacteristics>
    <samplingrate>500</samplingrate><resolution>5</resolution></signalcharacteristics>
    </dataacquisition><waveforms><parsedwaveforms dataencoding="Base64" compression="XLI"
    numberofleads="12" leadlabels="{" ".join(TWELVE)}" durationperchannel="{2 * len(leads[0])}"
    >{base64.encodebytes(xli.encode(leads)).decode()}</parsedwaveforms></waveforms>
    </restingecgdata>"""


def sequence_set(digits, head="20200304080910", lead="II"):
    return f"""<component><sequenceSet><component><sequence><code code="TIME_ABSOLUTE"/>
    <value><head value="{head}"/><increment value="2" unit="ms"/></value></sequence></component>
    <component><sequence><code code="MDC_ECG_LEAD_{lead}"/><value><origin value="0.1" unit="mV"/>
    <scale value="2.5" unit="uV"/><digits>{digits}</digits></value></sequence></component>
    </sequenceSet></component>"""


def aecg(*sets):
    return f"""<!-- synthetic --><AnnotatedECG xmlns="urn:hl7-org:v3"><component><series>
    <code code="RHYTHM"/>{"".join(sets)}</series></component></AnnotatedECG>"""

"""Made-up files in Citi Bike's layouts."""

import io
import zipfile

HEADER = "tripduration,starttime,start station id,start station name"


def trips(*rows, header=HEADER):
    """Each row is a time and a station."""
    return "".join(f"{line}\n" for line in [header, *(f"60,{t},{s},Café {s}" for t, s in rows)])


def month_of_trips(month, *stations, day=1):
    return trips(*((f"{month}-{day:02} 00:00:{n:02}", each) for n, each in enumerate(stations)))


def zipped(members, compression=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def requests_of(trace):
    return [trace.names[code] for code in trace.codes]

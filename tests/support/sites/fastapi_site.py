"""A FastAPI site whose exports need a key: `python FILE PORT`, in a folder with the files."""

import sys
from typing import Annotated

import uvicorn
from fastapi import Depends, FastAPI
from fastapi.responses import FileResponse
from fastapi.security import APIKeyHeader
from fastapi.staticfiles import StaticFiles

app = FastAPI()
app.mount("/static", StaticFiles(directory="."))


@app.get("/export")
def export(key: Annotated[str, Depends(APIKeyHeader(name="X-API-Key"))]):
    return FileResponse(f"{key}.csv")


if __name__ == "__main__":
    uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]))

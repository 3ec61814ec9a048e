"""Debian's MediaWiki on SQLite, under PHP's own server, with all of its state in one directory."""

import os
import subprocess
from pathlib import Path

from tests.support.needs import lacking, program
from tests.support.processes import free_port

HOME = Path("/usr/share/mediawiki")
USER, PASSWORD = "Keeper", "a long enough password"


def start_mediawiki(processes, cache_port):
    """It takes the cache for its public address, and purges it after an edit."""
    if not HOME.exists():
        lacking("Debian's mediawiki and php-sqlite3")
    (directory := processes.directory / "wiki").mkdir()
    settings = directory / "LocalSettings.php"
    environment = os.environ | {"MW_CONFIG_FILE": str(settings)}
    install = [program("php"), HOME / "maintenance/install.php", "--dbtype=sqlite"]
    install += [f"--dbpath={directory}", f"--confpath={directory}", "--scriptpath="]
    install += [f"--server=http://127.0.0.1:{cache_port}", f"--pass={PASSWORD}", "Test", USER]
    subprocess.run(install, env=environment, check=True, capture_output=True)
    with settings.open("a") as file:
        file.write(f"""
            $wgUseCdn = true;
            $wgCdnServers = ['127.0.0.1:{cache_port}'];
            $wgCacheDirectory = '{directory}';
            $wgJobRunRate = 0;
            $wgPingback = false;
        """)
    port = free_port()
    command = [program("php"), "-d", "opcache.enable_cli=1", "-S", f"127.0.0.1:{port}", "-t", HOME]
    return processes.start(command, port, env=environment)

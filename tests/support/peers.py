"""nginx and Varnish, as origins, peers and balancers."""

import getpass

from tests.support.needs import program
from tests.support.processes import eventually, fetch, free_port


def start_nginx(processes, server, http=""):
    """One worker, with everything that it writes in the run's directory."""
    port = free_port()
    directory = processes.directory / f"nginx-{port}"
    directory.mkdir()
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = " ".join(f"{kind}_temp_path {directory}/{kind};" for kind in kinds)
    (directory / "nginx.conf").write_text(f"""
        user {getpass.getuser()}; daemon off; pid {directory}/pid; error_log stderr error;
        worker_rlimit_nofile 16384;
        events {{ worker_connections 8192; }}
        http {{
            access_log off; keepalive_requests 100000000; {temporary} {http}
            server {{ listen 127.0.0.1:{port} backlog=4096; {server} }}
        }}
    """)
    command = [program("nginx"), "-p", directory, "-c", "nginx.conf", "-e", "stderr"]
    return processes.start(command, port)


def start_nginx_cache(processes, origin_port, size="1g", settings="", folder="nginx-cache"):
    http = f"""
        proxy_cache_path {processes.directory}/{folder} levels=1:2 keys_zone=all:64m
            max_size={size} use_temp_path=off;
        upstream origin {{ server 127.0.0.1:{origin_port}; keepalive 128; }}
    """
    server = """location / {
        proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
        proxy_cache all; add_header X-Cache $upstream_cache_status;
    }"""
    return start_nginx(processes, settings + server, http)


def start_varnish(processes, origin_port, size="256m", vcl=""):
    port = free_port()
    backend = f'backend origin {{ .host = "127.0.0.1"; .port = "{origin_port}"; }}'
    (file := processes.directory / f"{port}.vcl").write_text(f"vcl 4.1;\n{backend}\n{vcl}\n")
    command = [
        program("varnishd"),
        "-F",
        "-j",
        "none",
        "-T",
        "none",
        "-s",
        f"malloc,{size}",
    ]
    # By default a fetch fails once it has evicted 50 objects, as one large object easily does.
    command += ["-p", "nuke_limit=1000000"]
    command += ["-a", f"127.0.0.1:{port}", "-f", file]
    varnish = processes.start([*command, "-n", processes.directory / f"varnish-{port}"], port)
    eventually(lambda: fetch(f"{varnish.url}/healthz"))
    return varnish

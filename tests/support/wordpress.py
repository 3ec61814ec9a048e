"""Debian's WordPress on MariaDB, under PHP's own server, with all of its state in one directory."""

import getpass
import shutil
import subprocess
from pathlib import Path

from tests.support.needs import lacking, program
from tests.support.processes import eventually, free_port

HOME = Path("/usr/share/wordpress")
THEME = "twentytwentythree"
USER, PASSWORD = "keeper", "a long enough password"

SETTINGS = """<?php
define('DB_NAME', 'blog');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:{database}');
define('WP_HOME', '{url}');
define('WP_SITEURL', '{url}');
define('WP_DEFAULT_THEME', '{theme}');
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
define('AUTOMATIC_UPDATER_DISABLED', true);
$table_prefix = 'wp_';
defined('ABSPATH') || define('ABSPATH', __DIR__ . '/');
require_once ABSPATH . 'wp-settings.php';
"""
INSTALL = f"""
define('WP_INSTALLING', true);
require 'wp-load.php';
require 'wp-admin/includes/upgrade.php';
add_filter('pre_http_request', fn() => new WP_Error('offline'));
add_filter('pre_wp_mail', '__return_true');
wp_install('Test', '{USER}', 'keeper@site.test', true, '', '{PASSWORD}');
update_option('permalink_structure', '/%postname%/');
delete_option('rewrite_rules');
"""


class WordPress:
    def __init__(self, processes, cache_port):
        """It takes the cache for its public address."""
        if not (HOME / "wp-content/themes" / THEME).exists():
            lacking(f"Debian's wordpress, wordpress-theme-{THEME} and php-mysql")
        self._directory = directory = processes.directory / "blog"
        shutil.copytree(HOME, directory, ignore=_broken_links)
        url, database = f"http://127.0.0.1:{cache_port}", _start_database(processes)
        settings = SETTINGS.format(database=database, url=url, theme=THEME)
        (directory / "wp-config.php").write_text(settings)
        self._run(INSTALL)
        port = free_port()
        command = [program("php"), "-d", "opcache.enable_cli=1", "-S", f"127.0.0.1:{port}"]
        self.url = processes.start(command, port, cwd=directory).url

    def publish(self, *titles):
        posts = (
            f"wp_insert_post(['post_title' => '{title}', 'post_status' => 'publish', "
            "'post_author' => 1, 'post_content' => 'Some words.']);"
            for title in titles
        )
        self._run("require 'wp-load.php';" + "".join(posts))

    def _run(self, code):
        subprocess.run([program("php"), "-r", code], cwd=self._directory, check=True)


def _broken_links(directory, names):
    return [name for name in names if not Path(directory, name).exists()]


def _start_database(processes):
    """Gives the path of its socket."""
    data, path = processes.directory / "database", processes.directory / "db.sock"
    (data / "blog").mkdir(parents=True)
    options = ["--no-defaults", f"--datadir={data}", f"--user={getpass.getuser()}"]
    options += [f"--socket={path}", "--skip-networking", "--skip-grant-tables"]
    server = processes.start([program("mariadbd"), *options, "--innodb-log-file-size=4M"])
    eventually(lambda: "ready for connections" in server.log.read_text())
    return path

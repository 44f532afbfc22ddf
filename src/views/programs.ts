/** What is known of programs by their names. */

/** Globs for those that serve files by a path from outside. */
export const SERVERS = `
  nginx* openresty angie apache2* httpd* *_httpd *-httpd thttpd uhttpd darkhttpd jwebserver lighttpd* litespeed openlitespeed
  lshttpd caddy h2o hiawatha cherokee* unitd webfsd miniserve dufs filebrowser static-web-server
  php* lsphp* frankenphp uwsgi fcgiwrap
  http.server SimpleHTTPServer RangeHTTPServer uploadserver wsgidav http-server live-server serve
  smbd* nfsd ganesha.nfsd unfsd afpd virtiofsd
  *ftpd pure-ftpd* pyftpdlib sftp-server sftpgo sshd sshd-session
`
  .trim()
  .split(/\s+/);

/**
 * Those that make names after a tree or an archive, which may have a real `x` and a real `x@line`. Carrying asks
 * something else, whose writes are another file's bytes: `dd` is in its list and may edit a line, and `mkdir` is only here.
 */
export const COPIERS: ReadonlySet<string> = new Set(
  `cp mv install rsync scp sftp rclone unison syncthing tar gtar bsdtar pax cpio bsdcpio unzip unrar unar 7z 7za 7zr 7zz
  unsquashfs dpkg restic borg git hg svn mkdir mkfifo mknod`.split(/\s+/),
);

/** The executables that call `read` until it gives nothing, whatever size a file shows. */
export const PLAIN_READERS: ReadonlySet<string> = new Set(
  'cat head tail awk gawk mawk grep sed sort uniq wc cut paste cmp dd less'.split(' '),
);

# "make deb" fills in the variables. STAGE holds the result of "make install".
name: flubber
arch: ${ARCH}
version: ${VERSION}
section: admin
priority: optional
maintainer: The Flubber project
description: |-
  disk scheduler for hosts that run virtual machines
  Flubber serves guest disks over vhost-user-blk and NBD, and shares each
  physical disk so that every guest gets the throughput and latency set for it.
recommends:
  - qemu-utils # for qcow2 images
suggests:
  - libvirt-clients # for flubberctl adopt
contents:
  - src: ${STAGE}/usr
    dst: /usr
    type: tree
    expand: true
  - src: ${STAGE}/etc/flubber/flubber.toml
    dst: /etc/flubber/flubber.toml
    type: config
    expand: true
  - src: ${STAGE}/etc/xen/scripts/block-flubber
    dst: /etc/xen/scripts/block-flubber
    type: config
    expand: true
scripts:
  postinstall: packaging/postinst
  preremove: packaging/prerm
  postremove: packaging/postrm

# What is installed beside the program, and the ways to ship it.
dist_man8_MANS = tools/man/piggyfs.8 tools/man/mount.piggyfs.8
dist_doc_DATA = README.md tools/system/alerts.yml
systemdunit_DATA = tools/system/piggyfs-scrub@.service
dist_systemdunit_DATA = tools/system/piggyfs-scrub@.timer
CLEANFILES += $(systemdunit_DATA)
EXTRA_DIST += tools/debian tools/make-deb tools/quickstart tools/tally \
	tools/system/completion.bash tools/system/piggyfs-scrub@.service.in

tools/system/piggyfs-scrub@.service: tools/system/piggyfs-scrub@.service.in Makefile
	$(AM_V_GEN)$(MKDIR_P) $(@D) && sed 's|[@]bindir@|$(bindir)|' '$<' >'$@'

HELPER_NAMES = mount.piggyfs umount.fuse.piggyfs fsck.piggyfs mkfs.piggyfs
DOC_PAGES = $(srcdir)/docs/*.md $(srcdir)/docs/*.svg
completiondir = $(datadir)/bash-completion/completions

install-exec-hook:
	$(MKDIR_P) '$(DESTDIR)$(helperdir)'
	for name in $(HELPER_NAMES); do \
		ln -sf '$(bindir)/piggyfs' '$(DESTDIR)$(helperdir)'/$$name || exit; \
	done
	@test '$(helperdir)' = /sbin || \
		echo "For fstab, link $(helperdir)/*mount.*piggyfs into /sbin: mount(8) looks only there."

install-data-hook:
	$(MKDIR_P) '$(DESTDIR)$(completiondir)'
	$(INSTALL_DATA) $(srcdir)/tools/system/completion.bash '$(DESTDIR)$(completiondir)/piggyfs'
	$(INSTALL_DATA) $(DOC_PAGES) '$(DESTDIR)$(docdir)'
	cd '$(DESTDIR)$(man8dir)' && ln -sf piggyfs.8 fsck.piggyfs.8 && ln -sf piggyfs.8 mkfs.piggyfs.8 && \
		ln -sf mount.piggyfs.8 umount.fuse.piggyfs.8

uninstall-hook:
	rm -f '$(DESTDIR)$(completiondir)/piggyfs'
	for name in $(HELPER_NAMES); do \
		rm -f '$(DESTDIR)$(helperdir)'/$$name '$(DESTDIR)$(man8dir)'/$$name.8; \
	done
	for page in $(DOC_PAGES); do rm -f '$(DESTDIR)$(docdir)'/"$${page##*/}"; done

.PHONY: deb
deb: dist
	$(srcdir)/tools/make-deb $(distdir).tar.gz $(VERSION)

distclean-local:
	rm -rf deb sanitized .mypy_cache .configured lint.log lint.trs

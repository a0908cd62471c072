# The simulation's own clock, chance, work queues and system calls come before the libraries, so the
# linker leaves the real ones out. A mutated source file takes its original's place in the same way.
check_PROGRAMS += tests/sim/sim
TESTS += tests/sim/sim
tests_sim_sim_SOURCES = \
	tests/sim/calls.c tests/unit/cheap_cost.c \
	tests/sim/claims.c tests/sim/claims.h \
	tests/sim/device.c \
	tests/sim/disk.c tests/sim/disk.h \
	tests/sim/harm.c tests/sim/harm.h \
	tests/sim/kinds.c tests/sim/kinds.h \
	tests/sim/life.c tests/sim/life.h \
	tests/sim/main.c \
	tests/sim/mend.c tests/sim/mend.h \
	tests/sim/model.c tests/sim/model.h \
	tests/sim/peek.c tests/sim/peek.h \
	tests/sim/plot.c tests/sim/plot.h \
	tests/sim/plot_disks.c tests/sim/plot_disks.h \
	tests/sim/plot_host.c tests/sim/plot_host.h \
	tests/sim/plot_journal.c tests/sim/plot_journal.h \
	tests/sim/plot_room.c tests/sim/plot_room.h \
	tests/sim/plot_stream.c tests/sim/plot_stream.h \
	tests/sim/plot_upgrade.c tests/sim/plot_upgrade.h \
	tests/sim/refuse.c tests/sim/refuse.h \
	tests/sim/report.c tests/sim/report.h \
	tests/sim/run.c \
	tests/sim/scatter.c tests/sim/scatter.h \
	tests/sim/seams.c tests/sim/sim.h \
	tests/sim/sqlite_setup.c tests/sim/sqlite_setup.h \
	tests/sim/storm.c tests/sim/storm.h \
	tests/sim/truth.c tests/sim/truth.h \
	tests/sim/volume_file.c tests/sim/volume_file.h \
	tests/sim/work.c tests/sim/work.h
tests_sim_sim_LDADD = $(REPLICA_LAYER)
tests_sim_sim_LDFLAGS = $(AM_LDFLAGS) -Wl,--wrap=cond_wait,--wrap=sources_read

EXTRA_DIST += tests/sim/mutate.py

# A storm has some twenty times the faults of a classic run, so half of the seeds bring 95% of them.
SIM_FAULTS = 1000000
SIM_STORMS = 50
SIM_JOBS = $$(nproc)
MUTATION_FAULTS = 20000
MUTATIONS =

.PHONY: check-sim check-sim-mutations
check-sim: tests/sim/sim$(EXEEXT)
	tests/sim/sim --faults $(SIM_FAULTS) --storms $(SIM_STORMS) --jobs $(SIM_JOBS)

# The programs that a mutation can name, and how one is linked with a mutated source file, {}.
MUTATION_CATCHERS = tests/sim/sim tests/unit/format1_bytes_test tests/unit/format1_volumes_test \
	tests/unit/races_test tests/unit/node_group_test tests/unit/seal_test tests/unit/upgrade_test \
	tests/unit/large_test tests/unit/snapshot_history_test
mutant_link = $(COMPILE) -w $(AM_LDFLAGS) $($(1)_LDFLAGS) $(LDFLAGS) {} $($(1)_OBJECTS) \
	$($(1)_LDADD) $(S3_LIBS) $(ZSTD_LIBS) $(LIBS)

check-sim-mutations: $(MUTATION_CATCHERS:=$(EXEEXT))
	$(PYTHON) $(srcdir)/tests/sim/mutate.py --faults $(MUTATION_FAULTS) $(MUTATIONS) \
		$(foreach program,$(MUTATION_CATCHERS), \
			-- $(program) $(call mutant_link,$(subst /,_,$(program))))

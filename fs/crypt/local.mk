noinst_LTLIBRARIES += fs/crypt/libkeys.la
fs_crypt_libkeys_la_SOURCES = \
	fs/crypt/aead.c fs/crypt/aead.h \
	fs/crypt/cipher.c fs/crypt/cipher.h \
	fs/crypt/cost.c fs/crypt/cost.h \
	fs/crypt/key_change.c fs/crypt/key_change.h \
	fs/crypt/passphrase.c fs/crypt/passphrase.h \
	fs/crypt/private.h \
	fs/crypt/secret.c fs/crypt/secret.h \
	fs/crypt/slots.c fs/crypt/slots.h \
	fs/crypt/supply.c fs/crypt/supply.h

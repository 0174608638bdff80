#include "base/secret.h"

#include <sodium/crypto_shorthash_siphash24.h>

namespace aceline {

uint64_t secret::hash_bytes(std::span<const std::byte> message) const {
    static_assert(sizeof(key) == crypto_shorthash_siphash24_KEYBYTES);
    uint64_t digest = 0;
    crypto_shorthash_siphash24(reinterpret_cast<unsigned char*>(&digest),
                               reinterpret_cast<const unsigned char*>(message.data()), message.size(),
                               reinterpret_cast<const unsigned char*>(key.data()));
    return digest;
}

}  // namespace aceline

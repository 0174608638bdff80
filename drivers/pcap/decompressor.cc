#include "drivers/pcap/decompressor.h"

#include <fmt/core.h>
#include <lz4frame.h>
#include <zstd.h>

#include "base/error.h"

namespace aceline::drivers {
namespace {

class zstd_stream final : public decompressor {
public:
    zstd_stream() {
        if (!state_) {
            throw std::bad_alloc();
        }
    }

    size_t unpack(wire::bytes& packed, std::span<uint8_t> into) override {
        ZSTD_inBuffer in{packed.data(), packed.size(), 0};
        ZSTD_outBuffer out{into.data(), into.size(), 0};
        const size_t wanted = ZSTD_decompressStream(state_.get(), &out, &in);
        if (ZSTD_isError(wanted) != 0) {
            throw input_error(fmt::format("its zstd stream cannot be read: {}", ZSTD_getErrorName(wanted)));
        }
        within_frame_ = in.pos + out.pos != 0 ? wanted != 0 : within_frame_;
        packed = packed.subspan(in.pos);
        return out.pos;
    }

private:
    std::unique_ptr<ZSTD_DCtx, size_t (*)(ZSTD_DCtx*)> state_{ZSTD_createDCtx(), ZSTD_freeDCtx};
};

class lz4_stream final : public decompressor {
public:
    lz4_stream() {
        LZ4F_dctx* made = nullptr;
        if (LZ4F_isError(LZ4F_createDecompressionContext(&made, LZ4F_VERSION)) != 0) {
            throw std::bad_alloc();
        }
        state_.reset(made);
    }

    size_t unpack(wire::bytes& packed, std::span<uint8_t> into) override {
        size_t taken = packed.size();
        size_t filled = into.size();
        const size_t wanted =
            LZ4F_decompress(state_.get(), into.data(), &filled, packed.data(), &taken, nullptr);
        if (LZ4F_isError(wanted) != 0) {
            throw input_error(fmt::format("its lz4 stream cannot be read: {}", LZ4F_getErrorName(wanted)));
        }
        within_frame_ = taken + filled != 0 ? wanted != 0 : within_frame_;
        packed = packed.subspan(taken);
        return filled;
    }

private:
    std::unique_ptr<LZ4F_dctx, size_t (*)(LZ4F_dctx*)> state_{nullptr, LZ4F_freeDecompressionContext};
};

}  // namespace

std::unique_ptr<decompressor> decompressor::for_stream(wire::bytes start) {
    const uint32_t magic = start.size() >= 4 ? wire::load32(start.data()) : 0;
    // pzstd begins with a skippable frame (RFC 8878 section 3.1.2).
    if (magic == 0x28b52ffd || magic == 0x502a4d18) {
        return std::make_unique<zstd_stream>();
    }
    return magic == 0x04224d18 ? std::make_unique<lz4_stream>() : nullptr;
}

}  // namespace aceline::drivers

// Runs a CXXRTL model of the harness; see CompiledEngine in engines.py.
#include <cstdint>

#include "top.cc"

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

struct State {
    cxxrtl_design::p_top top;
    int64_t cycle = 0;
    int64_t output = 0;
};

EXPORT State *create() { return new State; }

EXPORT void destroy(State *state) { delete state; }

// Stops at `until`, or when `room` changes of the output have been written as (cycle, value) pairs.
EXPORT int64_t run(State *state, const int64_t *cycles, const int64_t *values, int64_t inputs, int64_t until,
                   int64_t *changes, int64_t room) {
    auto &top = state->top;
    int64_t next = 0, count = 0;
    for (; state->cycle < until && count < room; state->cycle++) {
        for (; next < inputs && cycles[next] <= state->cycle; next++)
            top.p_i.set<uint64_t>(values[next]);
        top.p_clk.set<bool>(false);
        top.step();
        int64_t output = top.p_o.get<uint64_t>();
        if (output != state->output) {
            changes[2 * count] = state->cycle;
            changes[2 * count++ + 1] = state->output = output;
        }
        top.p_clk.set<bool>(true);
        top.step();
    }
    return count;
}

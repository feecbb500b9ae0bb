// <math.h>, by the host's own. A result may differ from Windows's in its last bit.
#include <cmath>

#include "emu/run/system/services.h"

namespace unspool {
namespace {

template <class Real>
Returned give_checked(ServiceCall& call, Real result, bool had_finite_inputs) {
  if (had_finite_inputs && !std::isfinite(result)) {
    call.set_errno(std::isnan(result) ? c_error::kDomain : c_error::kRange);
  }
  return call.give_real(result);
}

template <class Real, Real (*kFunction)(Real)>
Returned unary(ServiceCall& call) {
  const Real value = call.real_argument<Real>(0);
  return give_checked(call, kFunction(value), std::isfinite(value));
}

template <class Real, Real (*kFunction)(Real, Real)>
Returned binary(ServiceCall& call) {
  const Real left = call.real_argument<Real>(0);
  const Real right = call.real_argument<Real>(1);
  return give_checked(call, kFunction(left, right), std::isfinite(left) && std::isfinite(right));
}

template <class Real>
Returned multiply_and_add(ServiceCall& call) {
  return call.give_real(
      std::fma(call.real_argument<Real>(0), call.real_argument<Real>(1), call.real_argument<Real>(2)));
}

template <class Real>
Returned scale(ServiceCall& call) {
  return call.give_real(std::ldexp(call.real_argument<Real>(0), call.signed_argument(1)));
}

template <class Real>
Returned split_whole(ServiceCall& call) {
  Real whole = 0;
  const Real fraction = std::modf(call.real_argument<Real>(0), &whole);
  call.put(call.argument(1), whole);
  return call.give_real(fraction);
}

template <class Real>
Returned remainder_and_quotient(ServiceCall& call) {
  int quotient = 0;
  const Real rest = std::remquo(call.real_argument<Real>(0), call.real_argument<Real>(1), &quotient);
  call.put(call.argument(2), int32_t{quotient});
  return call.give_real(rest);
}

Returned split_exponent(ServiceCall& call) {
  int exponent = 0;
  const double fraction = std::frexp(call.real_argument<double>(0), &exponent);
  call.put(call.argument(1), exponent);
  return call.give_real(fraction);
}

/// The host's plain `lgamma` writes a global.
template <class Real>
Returned log_gamma(ServiceCall& call) {
  int sign = 0;
  return call.give_real(static_cast<Real>(lgamma_r(call.real_argument<Real>(0), &sign)));
}

template <class Real, bool kRoundsToEven>
Returned to_whole(ServiceCall& call) {
  const Real value = call.real_argument<Real>(0);
  return static_cast<uint64_t>(kRoundsToEven ? std::llrint(value) : std::llround(value));
}

/// Microsoft's numbers for FP_NAN, FP_INFINITE, FP_ZERO, FP_SUBNORMAL and FP_NORMAL.
template <class Real>
Returned classify(ServiceCall& call) {
  const Real value = call.real_argument<Real>(0);
  if (!std::isfinite(value)) {
    return std::isnan(value) ? 2 : 1;
  }
  if (value == 0) {
    return 0;
  }
  return std::isnormal(value) ? kMinusOne : kMinusOne - 1;
}

template <class Real>
Returned sign_of(ServiceCall& call) {
  return std::signbit(call.real_argument<Real>(0)) ? 0x8000 : 0;
}

constexpr auto kMathServices = std::to_array<NamedService>({
    {"acos", unary<double, ::acos>},
    {"acosf", unary<float, ::acosf>},
    {"acosh", unary<double, ::acosh>},
    {"acoshf", unary<float, ::acoshf>},
    {"asin", unary<double, ::asin>},
    {"asinf", unary<float, ::asinf>},
    {"asinh", unary<double, ::asinh>},
    {"asinhf", unary<float, ::asinhf>},
    {"atan", unary<double, ::atan>},
    {"atanf", unary<float, ::atanf>},
    {"atanh", unary<double, ::atanh>},
    {"atanhf", unary<float, ::atanhf>},
    {"cbrt", unary<double, ::cbrt>},
    {"cbrtf", unary<float, ::cbrtf>},
    {"ceil", unary<double, ::ceil>},
    {"ceilf", unary<float, ::ceilf>},
    {"cos", unary<double, ::cos>},
    {"cosf", unary<float, ::cosf>},
    {"cosh", unary<double, ::cosh>},
    {"coshf", unary<float, ::coshf>},
    {"erf", unary<double, ::erf>},
    {"erff", unary<float, ::erff>},
    {"erfc", unary<double, ::erfc>},
    {"erfcf", unary<float, ::erfcf>},
    {"exp", unary<double, ::exp>},
    {"expf", unary<float, ::expf>},
    {"exp2", unary<double, ::exp2>},
    {"exp2f", unary<float, ::exp2f>},
    {"expm1", unary<double, ::expm1>},
    {"expm1f", unary<float, ::expm1f>},
    {"fabs", unary<double, ::fabs>},
    {"fabsf", unary<float, ::fabsf>},
    {"floor", unary<double, ::floor>},
    {"floorf", unary<float, ::floorf>},
    {"log", unary<double, ::log>},
    {"logf", unary<float, ::logf>},
    {"log10", unary<double, ::log10>},
    {"log10f", unary<float, ::log10f>},
    {"log1p", unary<double, ::log1p>},
    {"log1pf", unary<float, ::log1pf>},
    {"log2", unary<double, ::log2>},
    {"log2f", unary<float, ::log2f>},
    {"logb _logb", unary<double, ::logb>},
    {"logbf _logbf", unary<float, ::logbf>},
    {"nearbyint", unary<double, ::nearbyint>},
    {"nearbyintf", unary<float, ::nearbyintf>},
    {"rint", unary<double, ::rint>},
    {"rintf", unary<float, ::rintf>},
    {"round", unary<double, ::round>},
    {"roundf", unary<float, ::roundf>},
    {"sin", unary<double, ::sin>},
    {"sinf", unary<float, ::sinf>},
    {"sinh", unary<double, ::sinh>},
    {"sinhf", unary<float, ::sinhf>},
    {"sqrt", unary<double, ::sqrt>},
    {"sqrtf", unary<float, ::sqrtf>},
    {"tan", unary<double, ::tan>},
    {"tanf", unary<float, ::tanf>},
    {"tanh", unary<double, ::tanh>},
    {"tanhf", unary<float, ::tanhf>},
    {"tgamma", unary<double, ::tgamma>},
    {"tgammaf", unary<float, ::tgammaf>},
    {"trunc", unary<double, ::trunc>},
    {"truncf", unary<float, ::truncf>},
    {"atan2", binary<double, ::atan2>},
    {"atan2f", binary<float, ::atan2f>},
    {"copysign _copysign", binary<double, ::copysign>},
    {"copysignf _copysignf", binary<float, ::copysignf>},
    {"fdim", binary<double, ::fdim>},
    {"fdimf", binary<float, ::fdimf>},
    {"fmax", binary<double, ::fmax>},
    {"fmaxf", binary<float, ::fmaxf>},
    {"fmin", binary<double, ::fmin>},
    {"fminf", binary<float, ::fminf>},
    {"fmod", binary<double, ::fmod>},
    {"fmodf", binary<float, ::fmodf>},
    {"hypot _hypot", binary<double, ::hypot>},
    {"hypotf _hypotf", binary<float, ::hypotf>},
    {"nextafter _nextafter", binary<double, ::nextafter>},
    {"nextafterf _nextafterf", binary<float, ::nextafterf>},
    {"pow", binary<double, ::pow>},
    {"powf", binary<float, ::powf>},
    {"remainder", binary<double, ::remainder>},
    {"remainderf", binary<float, ::remainderf>},
    {"_j0", unary<double, ::j0>},
    {"_j1", unary<double, ::j1>},
    {"_y0", unary<double, ::y0>},
    {"_y1", unary<double, ::y1>},
    {"remquo", remainder_and_quotient<double>},
    {"remquof", remainder_and_quotient<float>},
    {"fma", multiply_and_add<double>},
    {"fmaf", multiply_and_add<float>},
    {"ldexp scalbn scalbln _scalb", scale<double>},
    {"ldexpf scalbnf scalblnf", scale<float>},
    {"modf", split_whole<double>},
    {"modff", split_whole<float>},
    {"frexp", split_exponent},
    {"lgamma", log_gamma<double>},
    {"lgammaf", log_gamma<float>},
    {"lround llround", to_whole<double, false>},
    {"lroundf llroundf", to_whole<float, false>},
    {"lrint llrint", to_whole<double, true>},
    {"lrintf llrintf", to_whole<float, true>},
    {"_dclass _ldclass", classify<double>},
    {"_fdclass", classify<float>},
    {"_dsign _ldsign", sign_of<double>},
    {"_fdsign", sign_of<float>},
    {"ilogb", [](ServiceCall& call) -> Returned { return std::ilogb(call.real_argument<double>(0)); }},
    {"ilogbf", [](ServiceCall& call) -> Returned { return std::ilogb(call.real_argument<float>(0)); }},
    {"nan", [](ServiceCall& call) { return call.give_real(std::nan("")); }},
    {"nanf", [](ServiceCall& call) { return call.give_real(std::nanf("")); }},
    {"_isnan", [](ServiceCall& call) -> Returned { return std::isnan(call.real_argument<double>(0)); }},
    {"_finite", [](ServiceCall& call) -> Returned { return std::isfinite(call.real_argument<double>(0)); }},
});

}  // namespace

std::span<const NamedService> math_services() {
  return kMathServices;
}

}  // namespace unspool

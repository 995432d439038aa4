import operator

import casadi as ca

from sdc.model.symbolic.tape import replay


def test_a_replay_on_floats_is_the_function_itself():
    x = ca.SX.sym("x", 2)
    function = ca.Function("f", [x], [ca.vertcat(x[0] * x[1] + 3, 7), x[1] - x[0]])
    operations = {ca.OP_ADD: operator.add, ca.OP_SUB: operator.sub, ca.OP_MUL: operator.mul}
    assert replay(function, [2.0, 5.0], float, lambda code, operands: operations[code](*operands)) == [[13, 7], [3]]

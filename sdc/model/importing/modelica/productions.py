"""From the productions of pymoca's grammar to the syntax tree. Only descriptions and annotations are left out."""

from pathlib import Path
from typing import Any

import antlr4
from pymoca.generated.ModelicaParser import ModelicaParser as Grammar

from sdc.model.importing.modelica import syntax
from sdc.model.importing.modelica.refusals import NO_EVENTS, BeyondSubset, Place, Refusal
from sdc.model.importing.modelica.syntax import Class, Clause, Component, Modification, Name, Part, Unsupported

PREDEFINED = ("Real", "Integer", "Boolean", "String")
NO_REDECLARED_CLASSES = "Redeclare the components instead."
#: Stands for an escaped backslash, which pymoca's lexer would take to escape a closing quote.
BACKSLASH = "\ue000"

_BINARY = (
    Grammar.Expr_addContext,
    Grammar.Expr_mulContext,
    Grammar.Expr_relContext,
    Grammar.Expr_andContext,
    Grammar.Expr_orContext,
)
_PLAIN_LOOPS = "Write the function with assignments, if and for."
_ESCAPES = {"\\'": "'", '\\"': '"', "\\?": "?", "\\n": "\n", "\\t": "\t", BACKSLASH: "\\"}


def read_file(file: Path, ctx: Any) -> tuple[tuple[str, ...], dict[str, Class]]:
    """The package that a file lies `within`, and its classes."""
    holder = Class("", "package")
    for stored in ctx.stored_definition_class():
        _add_class(holder, _Declarations(file).read_class(stored.class_definition(), _words(stored) - {";"}))
    if holder.flaw:
        raise holder.flaw
    within = ctx.component_reference()
    return (_name(within).words if within else ()), holder.classes


class _Declarations:
    def __init__(self, file: Path) -> None:
        self.file = file

    def read_class(self, ctx: Any, prefixes: frozenset[str]) -> Class:
        specifier = ctx.class_specifier()
        names = [token.getText() for token in specifier.getTokens(Grammar.IDENT)]
        kind = ctx.class_prefixes().class_type()
        prefixes |= _words(ctx) | _words(ctx.class_prefixes()) | (_words(kind) - {kind.stop.text})
        cls = Class(names[0], kind.stop.text, self._place(ctx), prefixes)
        match specifier:
            case Grammar.Class_spec_compContext():
                self._read_composition(cls, specifier.composition())
                if names[1] != cls.name:
                    _mark(cls, Refusal(f"{cls.name} is closed by 'end {names[1]}'. Make the names agree."))
            case Grammar.Class_spec_baseContext():
                cls.short = True
                self._read_extends(cls, specifier, _words(specifier.base_prefix().type_prefix()))
            case Grammar.Class_spec_enumContext() if specifier.enum_list():
                cls.literals = tuple(each.IDENT().getText() for each in specifier.enum_list().enumeration_literal())
                if len(set(cls.literals)) < len(cls.literals):
                    _mark(cls, Refusal(f"the enumeration {cls.name} has a literal twice. Rename one."))
            case Grammar.Class_spec_enumContext():
                _mark(cls, BeyondSubset(f"{cls.name}, an enumeration without literals", "List them."))
            case Grammar.Class_spec_derContext():
                _mark(cls, BeyondSubset(f"{cls.name}, a partial derivative of a function", "Write it out."))
            case _:
                cls.prefixes |= {"redeclare"}
                _mark(cls, BeyondSubset(f"'class extends' in {cls.name}", NO_REDECLARED_CLASSES))
        if "redeclare" in prefixes:
            _mark(cls, BeyondSubset(f"a redeclaration of the class {cls.name}", NO_REDECLARED_CLASSES))
        if prefixes & {"inner", "outer"}:
            _mark(cls, BeyondSubset(f"the inner or outer class {cls.name}", "Name the class that is meant."))
        if "expandable" in prefixes:
            _mark(cls, BeyondSubset(f"the expandable connector {cls.name}", "Declare its variables in a plain one."))
        return cls

    def _place(self, ctx: Any) -> Place:
        return Place(self.file, ctx.start.line)

    def _read_composition(self, cls: Class, ctx: Any) -> None:
        for child in ctx.getChildren():
            match child:
                case Grammar.Element_listContext():
                    visibility = frozenset({"protected"} if child in ctx.epro else ())
                    for element in child.element():
                        self._read_element(cls, element.getChild(0), visibility)
                case Grammar.Equation_sectionContext():
                    section = cls.initial_equations if child.INITIAL() else cls.equations
                    section.extend(self._block(child.equation_block()))
                case Grammar.Algorithm_sectionContext():
                    sections = cls.initial_algorithms if child.INITIAL() else cls.algorithms
                    sections.append(self._block(child.statement_block()))
        if "external" in _words(ctx):
            language = ctx.language_specification()
            cls.external = (language.getText()[1:-1] if language else "C", _external(ctx.external_function_call()))

    def _read_element(self, cls: Class, ctx: Any, visibility: frozenset[str]) -> None:
        if isinstance(ctx, Grammar.Import_clauseContext):
            self._read_import(cls, ctx)
            return
        if isinstance(ctx, Grammar.Extends_clauseContext):
            self._read_extends(cls, ctx, visibility)
            return
        prefixes = visibility | _words(ctx)
        constraint = self._constraint(ctx)
        if ctx.class_elem is not None:
            inner = self.read_class(ctx.class_elem, prefixes)
            if constraint and constraint.modification.arguments:
                _mark(inner, BeyondSubset(f"a modifier after constrainedby on the class {inner.name}"))
            _add_class(cls, inner)
            return
        clause = ctx.comp_elem
        for declared in clause.component_list().component_declaration():
            component = self._component(clause, declared, prefixes, constraint)
            _check_new(cls, component.name, component.place)
            cls.components[component.name] = component
            cls.elements.append(component)

    def _read_import(self, cls: Class, ctx: Any) -> None:
        path = tuple(filter(None, _name(ctx.component_reference()).words))
        if ".*" in _words(ctx):
            cls.wildcards.append(path)
            return
        if ctx.import_list():
            imported = [(name, (*path, name)) for name in ctx.import_list().getText().split(",")]
        else:
            imported = [(ctx.IDENT().getText() if ctx.IDENT() else path[-1], path)]
        for name, target in imported:
            if cls.imports.setdefault(name, target) != target:
                _mark(cls, Refusal(f"{cls.name} imports {name} twice. Rename one."), self._place(ctx))

    def _read_extends(self, cls: Class, ctx: Any, prefixes: frozenset[str]) -> None:
        base = _name(ctx.component_reference())
        modification = Modification(self._arguments(ctx.class_modification()))
        clause = syntax.Extends(base, modification, prefixes, base.parts[-1].subscripts, self._place(ctx))
        if any(part.subscripts for part in base.parts[:-1]):
            _mark(cls, Refusal(f"the class name {base} has a subscript. Remove it."), clause.place)
        cls.extends.append(clause)
        cls.elements.append(clause)

    def _constraint(self, ctx: Any) -> syntax.Constraint | None:
        clause = ctx.getChild(0, Grammar.Constraining_clauseContext)
        if clause is None:
            return None
        return syntax.Constraint(_name(clause.name()), Modification(self._arguments(clause.class_modification())))

    def _component(self, clause: Any, declared: Any, prefixes: frozenset[str], constraint: Any) -> Component:
        declaration = declared.declaration()
        condition = declared.getChild(0, Grammar.Condition_attributeContext)
        shared = _subscripts(clause.getChild(0, Grammar.Array_subscriptsContext))
        return Component(
            name=declaration.IDENT().getText(),
            type=_name(clause.type_specifier()),
            prefixes=prefixes | _words(clause.type_prefix()),
            dimensions=_subscripts(declaration.array_subscripts()) + shared,
            modification=self._modification(declaration.modification()),
            condition=_expression(condition.expression()) if condition else None,
            constraint=constraint,
            place=self._place(declared),
        )

    def _modification(self, ctx: Any) -> Modification:
        if ctx is None:
            return Modification()
        arguments = self._arguments(ctx.getChild(0, Grammar.Class_modificationContext))
        return Modification(arguments, _expression(ctx.expression()) if ctx.expression() else None)

    def _arguments(self, ctx: Any) -> tuple[syntax.Argument, ...]:
        listed = ctx.argument_list() if ctx else None
        return tuple(self._argument(each.getChild(0)) for each in listed.argument()) if listed else ()

    def _argument(self, ctx: Any) -> syntax.Argument:
        prefixes = _words(ctx)
        place = self._place(ctx)
        if modified := ctx.getChild(0, Grammar.Element_modificationContext):
            modification = self._modification(modified.modification())
            return syntax.Argument(_name(modified.component_reference()), modification, prefixes, place)
        holder = ctx.element_replaceable() or ctx
        prefixes |= _words(holder)
        declaration: Any
        if clause := holder.component_clause1():
            own = prefixes - {"each"}
            declaration = self._component(clause, clause.component_declaration1(), own, self._constraint(holder))
            name = declaration.name
        else:
            name = holder.short_class_definition().IDENT().getText()
            declaration = Unsupported(f"a redeclaration of the class {name}", NO_REDECLARED_CLASSES)
        return syntax.Argument(Name((Part(name),)), Modification(), prefixes, place, declaration)

    def _block(self, ctx: Any) -> tuple[Clause, ...]:
        clauses = (child for child in ctx.getChildren() if not isinstance(child, antlr4.TerminalNode))
        return tuple(Clause(self._clause(each.getChild(0)), self._place(each)) for each in clauses)

    def _clause(self, ctx: Any) -> Any:
        first = ctx.getChild(0)
        match ctx:
            case Grammar.Equation_simpleContext():
                return syntax.Equality(_expression(first), _expression(ctx.expression()))
            case Grammar.Statement_component_referenceContext() if ctx.expression():
                return syntax.Equality(_name(first), _expression(ctx.expression()))
            case Grammar.Equation_functionContext() | Grammar.Statement_component_referenceContext():
                return _call(_name(first), ctx.function_call_args().function_arguments())
            case Grammar.Statement_component_functionContext():
                call = _call(_name(ctx.component_reference()), ctx.function_call_args().function_arguments())
                return syntax.Equality(_results(ctx.output_expression_list()), call)
            case Grammar.Equation_ifContext() | Grammar.Statement_ifContext():
                blocks = [self._block(block) for block in first.blocks]
                if len(blocks) == len(first.conditions):
                    blocks.append(())
                return syntax.If(tuple(map(_expression, first.conditions)), tuple(blocks))
            case Grammar.Equation_forContext() | Grammar.Statement_forContext():
                return syntax.For(_indices(first.indices), self._block(first.block))
            case Grammar.Equation_connect_clauseContext():
                return syntax.Connect(*map(_name, first.component_reference()))
            case Grammar.Equation_whenContext():
                return Unsupported("events: a when-equation", NO_EVENTS)
            case Grammar.Statement_whenContext():
                return Unsupported("events: a when-statement", NO_EVENTS)
        return Unsupported(f"a {ctx.start.text} statement", _PLAIN_LOOPS)


def _mark(cls: Class, flaw: Refusal, place: Place | None = None) -> None:
    if cls.flaw is None and (place := place or cls.place):
        cls.flaw = flaw.at(place)


def _check_new(cls: Class, name: str, place: Place | None) -> None:
    if name in cls.components or name in cls.classes:
        _mark(cls, Refusal(f"{name} is declared twice. Rename one."), place)
    if name in PREDEFINED:
        _mark(cls, Refusal(f"{name} is a predefined type, and is declared again. Rename it."), place)


def _add_class(holder: Class, cls: Class) -> None:
    _check_new(holder, cls.name, cls.place)
    holder.classes[cls.name] = cls
    cls.parent = holder


def _words(ctx: Any) -> frozenset[str]:
    """The keywords and signs of a production itself."""
    return frozenset(child.getText() for child in ctx.getChildren() if isinstance(child, antlr4.TerminalNode))


def _name(ctx: Any) -> Name:
    parts = [Part("")] if ctx.start.text == "." else []
    for child in ctx.getChildren():
        if isinstance(child, Grammar.Component_reference_elementContext):
            parts.append(Part(child.IDENT().getText(), _subscripts(child.array_subscripts())))
        elif child.getText() != ".":
            parts.append(Part(child.getText()))
    return Name(tuple(parts))


def _subscripts(ctx: Any) -> tuple[Any, ...]:
    listed = ctx.subscript() if ctx else ()
    return tuple(_expression(each.expression()) if each.expression() else syntax.Colon() for each in listed)


def _indices(ctx: Any) -> tuple[syntax.Index, ...]:
    implicit = Unsupported("a for-loop without a range", "Write the range out.")
    return tuple(
        syntax.Index(each.IDENT().getText(), _expression(each.expression()) if each.expression() else implicit)
        for each in ctx.for_index()
    )


def _external(ctx: Any) -> syntax.Equality | None:
    if ctx is None:
        return None
    arguments = ctx.expression_list().expression() if ctx.expression_list() else ()
    call = syntax.Call(Name((Part(ctx.IDENT().getText()),)), tuple(map(_expression, arguments)))
    return syntax.Equality(_name(ctx.component_reference()) if ctx.component_reference() else None, call)


def _expression(ctx: Any) -> Any:
    while ctx.getChildCount() == 1 and not isinstance(ctx, Grammar.PrimaryContext):
        ctx = ctx.getChild(0)
    match ctx:
        case Grammar.Expression_ifContext():
            return syntax.Choice(tuple(map(_expression, ctx.conditions)), tuple(map(_expression, ctx.blocks)))
        case Grammar.Simple_expressionContext():
            start, *step, stop = map(_expression, ctx.expr())
            return syntax.Span(start, step[0] if step else None, stop)
        case Grammar.Expr_signedContext() | Grammar.Expr_notContext():
            return syntax.Unary(ctx.start.text, _expression(ctx.expr()))
        case Grammar.Expr_expContext():
            return syntax.Chain(_primary(ctx.primary(0)), ((ctx.op.text, _primary(ctx.primary(1))),))
        case Grammar.PrimaryContext():
            return _primary(ctx)
    others = []
    while isinstance(ctx, _BINARY):
        others.append((ctx.getChild(1).getText(), _expression(ctx.getChild(2))))
        ctx = ctx.getChild(0)
    assert others, "the grammar has no other expression"
    return syntax.Chain(_expression(ctx), tuple(reversed(others)))


def _primary(ctx: Any) -> Any:
    word = ctx.start.text
    match ctx:
        case Grammar.Primary_unsigned_numberContext():
            return syntax.Literal(_number(word))
        case Grammar.Primary_stringContext():
            for escape, character in _ESCAPES.items():
                word = word.replace(escape, character)
            return syntax.Literal(word[1:-1])
        case Grammar.Primary_trueContext() | Grammar.Primary_falseContext():
            return syntax.Literal(word == "true")
        case Grammar.Primary_component_referenceContext():
            return _name(ctx.component_reference())
        case Grammar.Primary_endContext():
            return Name((Part(word),))
        case Grammar.Primary_functionContext():
            return _call(_name(ctx.component_reference()), ctx.function_call_args().function_arguments())
        case Grammar.Primary_derivativeContext() | Grammar.Primary_initialContext():
            return _call(Name((Part(word),)), ctx.function_call_args().function_arguments())
        case Grammar.Primary_function_argumentsContext():
            return syntax.Array(_call(Name((Part("array"),)), ctx.function_arguments()))
        case Grammar.Primary_expression_listContext():
            return syntax.Matrix(tuple(tuple(map(_expression, row.expression())) for row in ctx.expression_list()))
    results = _results(ctx.output_expression_list())
    return results.targets[0] if len(results.targets) == 1 and results.targets[0] else results


def _number(word: str) -> int | float:
    return int(word) if word.isdigit() and len(word) < 300 else float(word)


def _results(ctx: Any) -> syntax.Results:
    targets = [None]
    for child in ctx.getChildren():
        if isinstance(child, antlr4.TerminalNode):
            targets.append(None)
        else:
            targets[-1] = _expression(child)
    return syntax.Results(tuple(targets))


def _call(function: Name, ctx: Any) -> syntax.Call:
    if ctx is None:
        return syntax.Call(function, ())
    listed = ctx.named_arguments().named_argument() if ctx.named_arguments() else ()
    named = tuple((each.IDENT().getText(), _function_argument(each.function_argument())) for each in listed)
    iterators = tuple(index for each in ctx.for_indices() for index in _indices(each))
    return syntax.Call(function, tuple(map(_function_argument, ctx.function_argument())), named, iterators)


def _function_argument(ctx: Any) -> Any:
    if isinstance(ctx, Grammar.Argument_functionContext):
        return Unsupported("a function as an argument", "Call it by its own name.")
    return _expression(ctx.expression())
